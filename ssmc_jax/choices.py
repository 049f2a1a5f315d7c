"""Draws in proportion to weights, in which a rare outcome keeps its true probability.

A running sum in single precision would lose any weight below 10^-7 of it. So a draw halves its
list again and again, and each time tests the lighter half with a draw of its own.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.pytrees import Pytree, is_traced, static, take
from ssmc_jax.randomness import Stream


class Choices(Pytree):
    """List i has the entries from `starts[i]` to `starts[i + 1]`."""

    starts: Any
    totals: Any  # of each list
    turns: Any  # where a later half begins: its chance, or minus the earlier half's if that is less
    halvings: int = static()

    @staticmethod
    def of(weights: Any, starts: np.ndarray) -> "Choices":
        arrays: Any = jnp if is_traced(weights) else np
        lengths = np.diff(starts)
        rank = np.arange(starts[-1]) - starts[:-1].repeat(lengths)
        left_in_list, halvings = lengths.repeat(lengths) - rank, int(lengths.max() - 1).bit_length()
        sums, turns = weights, arrays.zeros_like(weights)  # sums of 2^level entries from each on
        for width in 2 ** np.arange(halvings):
            earlier = arrays.roll(sums, width)
            both = arrays.where(earlier + sums > 0, earlier + sums, 1)
            turn = arrays.where(sums <= earlier, sums / both, -(earlier / both))
            turns = arrays.where(rank % (2 * width) == width, turn, turns)
            sums = sums + arrays.where(left_in_list > width, arrays.roll(sums, -width), 0)
        totals = arrays.where(lengths > 0, sums[np.minimum(starts[:-1], len(rank) - 1)], 0)
        return Choices(starts.astype(np.int32), totals, turns, halvings)

    def draw(self, stream: Stream, lists: Array) -> Array:
        """An entry of each of these lists. From an empty list it is any entry."""
        last, ends = len(self.turns) - 1, take(self.starts, lists + 1)

        def halve(level: Array, entry: Array) -> Array:
            later = entry + (np.int32(2**self.halvings) >> (level + 1))
            turn, draw = (
                take(self.turns, jnp.minimum(later, last)),
                stream.fold(level).uniform(ends.shape),
            )
            lighter_taken = draw.astype(turn.dtype) < jnp.abs(turn)
            return jnp.where((later < ends) & (lighter_taken != jnp.signbit(turn)), later, entry)

        first = jnp.minimum(take(self.starts, lists), last)
        return lax.fori_loop(np.int32(0), np.int32(self.halvings), halve, first)


def pick(weights: Array, draw: Array) -> Array:
    """The entry of a short list on which one uniform draw falls. The lightest come first."""
    order = jnp.argsort(weights).astype(jnp.int32)
    running = jnp.cumsum(weights[order])
    return order[jnp.sum(running[:-1] < draw * running[-1], dtype=jnp.int32)]


def exclusive_events(stream: Stream, first: Array, second: Array) -> tuple[Array, Array]:
    """Whether each of two events with these chances happens. They never both do."""
    draw, from_above = stream.uniform_from_both_ends(jnp.shape(first))
    one, other = draw.astype(first.dtype) < first, from_above.astype(second.dtype) < second
    # Where rounding makes them overlap, the rarer event keeps its share.
    one &= ~other | (first <= second)
    return one, other & ~one
