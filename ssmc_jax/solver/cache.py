"""Compiled programs, kept for this process and on disk.

JAX's own persistent cache is a global setting, and is consulted only after tracing, which alone
takes longer than most searches.
"""

import functools
import hashlib
import os
import pickle
import platform
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

_FORMAT = b"ssmc-jax compiled program, format 1\n"
_MOST_KEPT = 200
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}  # compiles a third faster
_loaded: dict[Any, Any] = {}
_compiling = threading.Lock()


def _signature(function: Callable[..., Any], arguments: Any) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return function.__name__, structure, shapes, jax.dtypes.canonicalize_dtype(float)


def is_loaded(function: Callable[..., Any], arguments: Any) -> bool:
    return _signature(function, arguments) in _loaded


def compiled(function: Callable[..., Any], arguments: Any) -> Callable[..., list[Any]]:
    """The function for arguments of these shapes. It takes their leaves and gives a flat list."""
    key = _signature(function, arguments)
    if key not in _loaded:
        with _compiling:
            if key not in _loaded:
                _loaded[key] = _load_or_compile(function, arguments, key)
    return _loaded[key]


def _load_or_compile(function: Callable[..., Any], arguments: Any, key: Any) -> Any:
    path = _path(key)
    if path is not None:
        with suppress(Exception):  # a missing, damaged or foreign file is only a cache miss
            return _load(path)
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(
        lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))
    )
    program = flat.lower(*leaves).compile(_CPU_OPTIONS if jax.default_backend() == "cpu" else None)
    if path is not None:
        with suppress(OSError, NotImplementedError, ValueError, jax.errors.JaxRuntimeError):
            _store(path, pickle.dumps(serialize_executable.serialize(program)))
    return program


def _load(path: Path) -> Any:
    content = path.read_bytes().removeprefix(_FORMAT)
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        raise ValueError("damaged program")
    code, inputs, outputs = pickle.loads(content[32:])
    devices = jax.local_devices()[:1]
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, execution_devices=devices
    )


def _store(path: Path, content: bytes) -> None:
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".program", delete=False) as file:
        file.write(_FORMAT + hashlib.sha256(content).digest() + content)
    os.replace(file.name, path)
    for old in sorted(path.parent.glob("*.program"), key=os.path.getmtime)[:-_MOST_KEPT]:
        old.unlink()


def _path(key: Any) -> Path | None:
    """Where this program belongs, unless the cache is off or others could plant code in it."""
    with suppress(OSError, RuntimeError):
        if (named := os.environ.get("SSMC_CACHE_DIR")) == "":
            return None
        folder = Path(
            named or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ssmc-jax"
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if not hasattr(os, "getuid") or (
            status.st_uid == os.getuid() and not status.st_mode & 0o22
        ):
            return folder / f"{hashlib.sha256(repr((key, _build())).encode()).hexdigest()}.program"
    return None


@functools.cache
def _build() -> Any:
    """All that machine code depends on besides shapes: our source, JAX and the processor."""
    package, source = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        source.update(path.read_bytes())
    features = [platform.machine()]
    with suppress(OSError), open("/proc/cpuinfo") as info:
        features += [next((line for line in info if line.startswith(("flags", "Features"))), "")]
    versions = jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS")
    return source.hexdigest(), versions, features, jax.local_devices()[0].device_kind
