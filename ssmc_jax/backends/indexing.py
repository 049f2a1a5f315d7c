"""Loops and loads without the bounds checks and index arithmetic that JAX would add."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ssmc_jax.backends.platforms import on_cpu
from ssmc_jax.core.pytrees import take

Carry = TypeVar("Carry")


def loop(
    start: ArrayLike,
    stop: ArrayLike,
    body: Callable[[Array, Carry], Carry],
    carry: Carry,
    by: int = 1,
) -> Carry:
    """`lax.fori_loop` with a stride, and a 32-bit counter in either precision mode."""

    def turn(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        return state[0] + np.int32(by), body(*state)

    first = jnp.asarray(start, jnp.int32)
    return lax.while_loop(lambda state: state[0] < stop, turn, (first, carry))[1]


def _index(index: ArrayLike) -> Array:
    """Unsigned, a CPU checks one bound and not two. A TPU's compiler would abort on it."""
    return lax.convert_element_type(index, np.uint32 if on_cpu() else np.int32)


def row(table: ArrayLike, index: ArrayLike) -> Array:
    """`table[index]` for indices in range. One index is a plain load, never a gather."""
    if np.ndim(index):
        return take(jnp.asarray(table), index)
    return lax.squeeze(window(table, index, 1), (0,))


def window(table: ArrayLike, start: ArrayLike, size: int) -> Array:
    """`table[start : start + size]`, which must be in range."""
    table, start = jnp.asarray(table), _index(start)
    return lax.dynamic_slice_in_dim(table, start, size, allow_negative_indices=False)


def with_window(table: Array, start: ArrayLike, values: Array) -> Array:
    start = _index(start)
    return lax.dynamic_update_slice_in_dim(table, values, start, 0, allow_negative_indices=False)


def with_row(table: Array, index: ArrayLike, values: Array) -> Array:
    return with_window(table, index, values[None])
