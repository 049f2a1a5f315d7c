import gc
import os
from collections import Counter
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Compiling is most of the suite's time. `XLA_FLAGS= make test` compiles as users do, and
# test_default_compiler.py always does.
_OLDER_GENERATOR = " --xla_cpu_use_fusion_emitters=false"  # later releases abort on this flag
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1"
    + _OLDER_GENERATOR * version("jaxlib").startswith(("0.8.", "0.9.", "0.10.")),
)
# Users who ask for these must get no error from inside the package. Child processes inherit them.
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("JAX_NUMPY_DTYPE_PROMOTION", "strict")
gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and JAX's caches keep them

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="also run the tests marked so")


def pytest_collection_modifyitems(config, items):
    counts, left_out = Counter(), []
    for item in [] if config.getoption("thorough") else items:
        if mark := item.get_closest_marker("thorough"):
            every = mark.kwargs.get("every")
            left_out += [item] * (every is None or counts[item.function] % every != 0)
            counts[item.function] += 1
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(scope="session")
def shared():
    """The folder of public instances (data/) and sample files (inputs/), which is not committed."""
    folder = Path(os.environ.get("SSMC_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("the public instances are absent: set SSMC_SHARED to their folder")
    return folder


@pytest.fixture(scope="session", autouse=True)
def private_compile_cache(tmp_path_factory):
    """Keeps the solver's compiled programs out of the user's own cache."""
    os.environ["SSMC_CACHE_DIR"] = str(tmp_path_factory.mktemp("compiled"))


@pytest.fixture
def compilations():
    """A list that grows whenever XLA compiles."""
    from jax import monitoring

    def note(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(seconds)

    seen = []
    monitoring.register_event_duration_secs_listener(note)
    yield seen
    seen = []  # older releases of JAX cannot drop a listener


@pytest.fixture
def quick_compilation():
    """For tests that compile many programs and run each briefly, here and in child processes."""
    import jax

    name = "jax_disable_most_optimizations"
    before = jax.config.read(name)
    jax.config.update(name, True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(name.upper(), "1")
        yield
    jax.config.update(name, before)
