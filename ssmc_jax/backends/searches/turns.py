"""A loop of one flip a turn: scalar machine code on a CPU, and elsewhere whole arrays, masked."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from ssmc_jax.backends.cpu.compiler import as_machine_code
from ssmc_jax.backends.indexing import loop, with_row
from ssmc_jax.backends.platforms import on_cpu
from ssmc_jax.core.pytrees import select
from ssmc_jax.core.randomness import Stream
from ssmc_jax.problems.terms import rounded_size

State = TypeVar("State")

FEWEST_FLIPS, _READS_A_STEP = 256, 2**23  # of one walker
GRAIN, _LANES = 64, 16  # `least` takes multiples of the first


def in_turns(function: Callable[..., State]) -> Callable[..., State]:
    """Under `vmap`, a CPU runs it for one after another, and other devices for all at once."""
    return sequential_vmap(as_machine_code(function)) if on_cpu() else function


def repeated(turns: int, turn: Callable[[Array, State], State], state: State) -> State:
    """With the number of turns in the program, so that no device asks the host."""
    return lax.fori_loop(0, turns, lambda k, state: turn(k.astype(jnp.int32), state), state)


def affordable(flips: int, *lengths: np.ndarray) -> int:
    """So many flips, or fewer where hubs or long terms would keep a step from ending soon."""
    reads = sum(np.square(each, dtype=float).sum() / max(each.sum(), 1) for each in lengths)
    return min(flips, rounded_size(_READS_A_STEP // max(reads, 1), FEWEST_FLIPS))


def when(wanted: Array, change: Callable[[State], State], state: State) -> State:
    """On a CPU a loop of one turn or none, since `lax.cond` would copy the state."""
    if on_cpu():
        return loop(0, wanted.astype(jnp.int32), lambda _, state: change(state), state)
    return select(wanted, change(state), state)


def put(table: Array, index: Array, value: Array) -> Array:
    """`table.at[index].set(value)`, which off a CPU must not become a scatter."""
    if on_cpu():
        return with_row(table, index, value)
    return jnp.where(lax.iota(jnp.int32, len(table)) == index, value, table)


def drawn_below(stream: Stream, counter: Array, bound: Array | int) -> Array:
    """Nearly uniform, which is enough for a search; 0 if the bound is."""
    return (stream.bits_at(counter) % jnp.maximum(bound, 1).astype(jnp.uint32)).astype(jnp.int32)


def least(values_at: Callable[[Array, int], Array], start: Array, size: int, bound: Array) -> Array:
    """Of the bound and so many values. A CPU keeps lanes, since XLA's reduction is scalar there."""
    if not on_cpu():
        return jnp.minimum(jnp.min(values_at(start, size)), bound)

    def lower(first: Array, lanes: Array) -> Array:
        parts = jnp.split(values_at(start + first, GRAIN), GRAIN // _LANES)
        return jnp.minimum(lanes, functools.reduce(jnp.minimum, parts))

    return jnp.min(loop(0, size, lower, jnp.full(_LANES, bound), by=GRAIN))


def stretch_sums(values: Array, starts: Array) -> Array:
    """Of whole numbers, from each start to the next. The running total may wrap around."""
    totals = jnp.pad(jnp.cumsum(values, dtype=values.dtype), (1, 0))
    return jnp.diff(totals.at[starts].get(mode="promise_in_bounds"))
