"""A row holds one variable of all walkers, 32 to a word.

An array with an entry for each walker ends in the axes (lane, bit, word), and a lane is a byte.
Walker `32 × word + 4 × bit + lane` sits there. A GPU's thread takes one bit of all four lanes,
which the code spells out one by one: XLA would store whatever a broadcast along them shares.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LANES, BITS = 4, 8
EACH_LANE, _TO_LANES = np.uint32(0x01010101), np.uint32(0x00204081)


def seated(values: Array) -> Array:
    """From a list of walkers."""
    spare = [(0, -len(values) % (LANES * BITS))] + [(0, 0)] * (values.ndim - 1)
    return jnp.pad(values, spare).reshape(-1, BITS, LANES, *values.shape[1:]).T


def listed(values: Array, walkers: int) -> Array:
    return values.T.reshape(-1, *values.shape[:-3])[:walkers]


def by_bit(rows: Array) -> Array:
    """With an axis for the bit, which each lane then holds as 0 or 1."""
    return _shifted_down(rows, BITS, 1) & EACH_LANE


def lanes_of(words: Array) -> list[Array]:
    return [words >> BITS * lane & 255 for lane in range(LANES)]


def packed(lanes: Sequence[Array]) -> Array:
    """From a truth value for each walker to rows."""
    # One kernel ends here, with a byte for four walkers. XLA would rather store a byte for each.
    bits = (lane.astype(jnp.uint8) << k for k, lane in enumerate(lanes))
    fours = lax.optimization_barrier(functools.reduce(lax.bitwise_or, bits))
    return _gathered_up(fours.astype(jnp.uint32) * _TO_LANES & EACH_LANE, 1)


def unpacked(rows: Array) -> Array:
    return _shifted_down(_shifted_down(rows, LANES, BITS), BITS, 1) & 1


def transposed(squares: Array) -> Array:
    """From seated strings to rows in groups of 32, or back."""
    return _gathered_up(_gathered_up(unpacked(squares).transpose(0, 3, 4, 1, 2, 5), 1), BITS)


def _shifted_down(words: Array, count: int, by: int) -> Array:
    words = jnp.broadcast_to(words[..., None, :], (*words.shape[:-1], count, words.shape[-1]))
    return words >> by * lax.broadcasted_iota(jnp.uint32, words.shape, words.ndim - 2)


def _gathered_up(words: Array, by: int) -> Array:
    words <<= by * lax.broadcasted_iota(jnp.uint32, words.shape, words.ndim - 2)
    return lax.reduce(words, np.uint32(0), lax.bitwise_or, (words.ndim - 2,))
