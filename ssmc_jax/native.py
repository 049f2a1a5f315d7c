"""Loops that XLA's CPU back end compiles well.

By default it dispatches each operation of a loop's body from an interpreter, which costs ten
times the arithmetic of a one-variable update.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

_WHOLE = {"xla_cpu_small_call": "true", "inlineable": "false"}
_KNOWN = ("0.10.",)  # releases that need no trial of these marks
_QUICKLY: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


def native(function: Callable[..., Any]) -> Callable[..., Any]:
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
        return lax.optimization_barrier(set_xla_metadata(reading_all(*arguments), **_WHOLE))[0]

    return call


def computed(tree: Any) -> Any:
    """The same arrays. On a CPU they are stored first, not worked out again inside each gather."""
    if not _takes_marks():
        return tree
    return jax.tree.map(lambda leaf: set_xla_metadata(_identity(leaf), inlineable="false"), tree)


_identity = jax.jit(lambda leaf: lax.optimization_barrier(leaf))


def _takes_marks() -> bool:
    return jax.default_backend() == "cpu" and (
        jaxlib.__version__.startswith(_KNOWN) or _passes_trial()
    )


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
    if jax.default_backend() == "cpu":
        with suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(_QUICKLY)
    return lowered.compile()


def loop(start: Any, stop: Any, body: Callable[[Array, Any], Any], carry: Any, by: int = 1) -> Any:
    """`lax.fori_loop` with a stride, and a 32-bit counter in either precision mode."""

    def turn(state: tuple[Array, Any]) -> tuple[Array, Any]:
        return state[0] + np.int32(by), body(*state)

    first = jnp.asarray(start, jnp.int32)
    return lax.while_loop(lambda state: state[0] < stop, turn, (first, carry))[1]


def _unsigned(index: Any) -> Array:
    """XLA then checks one bound, not two."""
    return lax.convert_element_type(index, np.uint32)


def row(table: Any, index: Any) -> Array:
    """`table[index]` for indices in range. One index is a plain load, never a gather."""
    if np.ndim(index):
        return jnp.asarray(table).at[index].get(mode="promise_in_bounds")
    return lax.dynamic_index_in_dim(table, _unsigned(index), keepdims=False)


def window(table: Any, start: Any, size: int) -> Array:
    """`table[start : start + size]`, which must be in range."""
    return lax.dynamic_slice_in_dim(table, _unsigned(start), size)


def with_window(table: Array, start: Any, values: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(table, values, _unsigned(start), 0)


def with_row(table: Array, index: Any, values: Array) -> Array:
    return with_window(table, index, values[None])
