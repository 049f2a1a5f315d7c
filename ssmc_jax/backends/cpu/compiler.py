"""Loops that XLA's CPU back end compiles well.

By default it dispatches each operation of a loop's body from an interpreter, which costs ten
times the arithmetic of a one-variable update.
"""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from ssmc_jax.backends.indexing import loop
from ssmc_jax.backends.platforms import on_cpu

Tree = TypeVar("Tree")

_WHOLE = {"xla_cpu_small_call": "true", "inlineable": "false"}
_KNOWN = ("0.10.",)  # releases that need no trial of these marks
_QUICKLY: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


def as_machine_code(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """On a CPU, compile the function and all its loops into one piece of machine code.

    It must hold no scatter, sort, matrix product or callback, so never users' code, and must
    take every array that it reads as an argument.
    """

    @jax.jit
    def reading_all(*arguments: Any) -> Any:
        # XLA aborts on an argument that nothing reads, and its optimiser can leave one so.
        corners = (jnp.ravel(leaf)[0].astype(jnp.float32) for leaf in jax.tree.leaves(arguments))
        return function(*arguments), sum(corners)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not _takes_marks():
            return function(*arguments)
        arguments = lax.optimization_barrier(arguments)  # a constant folded inside is unread too
        return lax.optimization_barrier(set_xla_metadata(reading_all(*arguments), **_WHOLE))[0]

    return call


def stored(tree: Tree) -> Tree:
    """The same arrays. On a CPU they are stored first, not worked out again inside each gather."""
    if not _takes_marks():
        return tree
    return jax.tree.map(lambda leaf: set_xla_metadata(_identity(leaf), inlineable="false"), tree)


_identity = jax.jit(lambda leaf: lax.optimization_barrier(leaf))


def _takes_marks() -> bool:
    return on_cpu() and (jaxlib.__version__.startswith(_KNOWN) or _passes_trial())


@functools.cache
def _passes_trial() -> bool:
    """Whether this XLA compiles a marked loop, and gets it right."""
    tripled = jax.jit(lambda x: loop(0, x, lambda _, total: total + 2, x))

    def trial() -> bool:
        return bool(jax.jit(lambda x: set_xla_metadata(tripled(x), **_WHOLE))(np.int32(5)) == 15)

    with ThreadPoolExecutor(1) as outside_any_trace, suppress(Exception):
        return outside_any_trace.submit(trial).result()
    return False


def compile_quickly(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """On a CPU, with the older code generator where XLA has it: it takes a third less time."""
    if on_cpu():
        with suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(_QUICKLY)
    return lowered.compile()


def prefer_quick_compiling() -> None:
    """The same for every program, if JAX has not started. XLA aborts on a flag that it lacks."""
    if jaxlib.__version__.startswith(_KNOWN):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
