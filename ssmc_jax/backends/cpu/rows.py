"""A row holds one variable of many walkers: as bits, for adders, or as the signs of words."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.backends.cpu.compiler import stored
from ssmc_jax.backends.platforms import on_cpu

ROW = 32  # bytes: one vector register
LANES = 8 * ROW
_BYTES = 8 * np.arange(4, dtype=np.uint32)[:, None]
_SIGN = np.int32(-(2**31))


@dataclass(frozen=True)
class Seats:
    """Where walkers sit in a row. An array with an entry for each has the shape (depth, length)."""

    depth: int
    length: int
    dtype: ClassVar[Any]

    @property
    def bits(self) -> np.ndarray:
        """Each walker's bit in its byte."""
        return np.zeros((1, 1), int)

    def seated(self, values: Array) -> Array:
        """From a list of walkers. Eight in a row share a byte."""
        return values.reshape(self.length, self.depth, *values.shape[1:]).swapaxes(0, 1)

    def listed(self, values: Array) -> Array:
        return values.swapaxes(0, 1).reshape(-1, *values.shape[2:])

    def is_set(self, rows: Array) -> Array:
        """In a form that floats are chosen by in one instruction."""
        raise NotImplementedError

    def negated(self, values: Array, rows: Array) -> Array:
        """For each walker, the value if its bit is 0, and else the negative."""
        return jnp.where(self.is_set(rows), -values, values)

    def packed(self, chosen: Array) -> Array:
        raise NotImplementedError

    def to_rows(self, words: Array, variables: Array) -> Array:
        """From one packed string a walker to a row for each of these variables."""
        columns = stored(jnp.moveaxis(words, -1, 0)).ravel()
        starts = (variables >> 5) * self.length
        tops = windows(columns, starts, self.length) << (31 - (variables & 31))[:, None]
        return stored(vectorised(self._of_signs(tops.view(np.int32)), stored(jnp.int32(0))))

    def to_words(self, state: Array, places: Array) -> Array:
        """Back again, from the rows that start at these places."""
        raise NotImplementedError

    def _of_signs(self, words: Array) -> Array:
        raise NotImplementedError


class Words(Seats):
    """A word for each walker, with only its sign ever set."""

    dtype = np.int32

    def is_set(self, rows: Array) -> Array:
        return rows[..., None, :] < 0

    def negated(self, values: Array, rows: Array) -> Array:
        if values.dtype != np.float32:
            return super().negated(values, rows)
        return (values.view(np.int32) ^ rows[..., None, :]).view(np.float32)

    def packed(self, chosen: Array) -> Array:
        return jnp.where(chosen[..., 0, :], _SIGN, 0)

    def to_words(self, state: Array, places: Array) -> Array:
        signs = (windows(state, places[k::32], self.length).view(np.uint32) for k in range(32))
        return stored(_any(row >> 31 - k for k, row in enumerate(signs))).T[None]

    def _of_signs(self, words: Array) -> Array:
        return words & _SIGN


@dataclass(frozen=True)
class Bits(Seats):
    """At depth 8, entry [k, j] is bit k of byte j. At depth 1 a byte has one walker: in its top
    bit, or if `staggered` in the bit that it would have at depth 8, where it meets the same coins.
    """

    staggered: bool
    dtype = np.uint8

    @property
    def bits(self) -> np.ndarray:
        return self.places if self.depth == 8 or self.staggered else np.full((1, 1), 7)

    @property
    def places(self) -> np.ndarray:
        """Each walker's place among the eight that share coins."""
        return np.arange(8)[:, None] if self.depth == 8 else np.arange(ROW)[None] % 8

    def leaders(self, values: Array) -> Array:
        """For each byte, the entry of the first of the eight walkers that share its coins."""
        return values[0] if self.depth == 8 else values[0, ::8].repeat(8)

    def is_set(self, rows: Array) -> Array:
        shifts = lax.expand_dims((31 - self.bits).astype(np.int32), range(rows.ndim - 1))
        wide = lax.bitcast_convert_type(rows, jnp.int8).astype(jnp.int32)[..., None, :]
        return (wide if self.bits.size == 1 else wide << shifts) < 0

    def unpacked(self, rows: Array) -> Array:
        """As bytes of 0 and 1."""
        masks = lax.expand_dims((1 << self.bits).astype(np.uint8), range(rows.ndim - 1))
        return ((rows[..., None, :] & masks) != 0).astype(jnp.uint8)

    def packed(self, chosen: Array) -> Array:
        masks = stored(jnp.where(chosen, np.uint8(255), np.uint8(0)))
        if self.depth == 1:
            return masks[..., 0, :]
        return _any(masks[..., k, :] & np.uint8(2**k) for k in range(8))

    def to_rows(self, words: Array, variables: Array) -> Array:
        if self.depth == 1:
            return super().to_rows(words, variables)
        columns = stored(jnp.moveaxis(words, -1, 0)).reshape(-1, 1, LANES)
        eights = stored((columns >> _BYTES[None]).astype(jnp.uint8)).ravel()
        # In the strings' own order first: a row is read from 256 bytes, which must be in the cache.
        every = stored(lax.iota(jnp.uint32, len(eights) // ROW))
        lines = [windows(eights, (every >> 3) * LANES + k * ROW, ROW) for k in range(8)]
        own = spread(1 << (every & 7), lines[0])
        rows = stored(_any(jnp.where(x & own, np.uint8(2**k), 0) for k, x in enumerate(lines)))
        return stored(windows(rows.ravel(), variables * ROW, ROW))

    def to_words(self, state: Array, places: Array) -> Array:
        rows = (self.unpacked(windows(state, places[k::8], ROW)) for k in range(8))
        eights = stored(_any(bits * np.uint8(2**k) for k, bits in enumerate(rows)))
        eights = eights.reshape(-1, 4, self.depth * ROW)
        words = stored(_any(eights[:, k].astype(jnp.uint32) << 8 * k for k in range(4)))
        return jnp.moveaxis(words.reshape(-1, self.depth, ROW), 0, -1)

    def _of_signs(self, words: Array) -> Array:
        return (words >> 31).astype(jnp.uint8)


def vectorised(rows: Array, zero: Array) -> Array:
    """The same rows. LLVM unrolls a short loop over one, and then cannot vectorise it."""
    if not on_cpu():
        return rows
    zeros = lax.broadcast(zero.astype(rows.dtype), rows.shape)  # which it must not know
    for _ in range(4 if rows.shape[-1] >= ROW else 8):
        rows = lax.bitwise_xor(lax.add(rows, zeros), zeros)
    return rows


def windows(table: Array, starts: Array, length: int) -> Array:
    """So many entries from each start."""
    numbers = lax.GatherDimensionNumbers((1,), (), (0,))
    return lax.gather(table, starts.reshape(-1, 1), numbers, (length,), mode="promise_in_bounds")


def spread(masks: Array, rows: Array) -> Array:
    """For each of these rows a byte of zeros or of ones, over its whole length."""
    return lax.broadcast_in_dim(masks.astype(rows.dtype), rows.shape, (0,))


def _any(parts: Iterable[Array]) -> Array:
    return functools.reduce(lax.bitwise_or, parts)
