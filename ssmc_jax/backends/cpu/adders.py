"""Arithmetic on bit planes: a list of rows, lowest digit first, holds one number in each lane.

Rows are bytes, not words: LLVM unrolls a loop over a few words and then cannot vectorise it.
"""

import functools
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ssmc_jax.backends.cpu.compiler import stored
from ssmc_jax.backends.cpu.records import CHUNK, ROW
from ssmc_jax.backends.indexing import loop

_BITS = np.arange(8, dtype=np.uint8)[:, None]
_BYTES = 8 * np.arange(4, dtype=np.uint32)[:, None]


def majority(a: Array, b: Array, c: Array) -> Array:
    return lax.bitwise_or(lax.bitwise_and(a, b), lax.bitwise_and(lax.bitwise_xor(a, b), c))


def add_bits(planes: list[Array], bits: list[Array]) -> list[Array]:
    """The number plus the count of set `bits`, in as many planes, by a tree of full adders."""
    total = []
    for plane in planes:
        bits, carries = [*bits, plane], []
        while len(bits) > 2:
            a, b, c, *bits = bits
            differ = lax.bitwise_xor(a, b)
            bits.append(lax.bitwise_xor(differ, c))
            carries.append(lax.bitwise_or(lax.bitwise_and(a, b), lax.bitwise_and(differ, c)))
        if len(bits) == 2:
            carries.append(lax.bitwise_and(*bits))
            bits = [lax.bitwise_xor(*bits)]
        total.append(bits[0])
        bits = carries
    return total


def count_chunks(
    first: ArrayLike, end: ArrayLike, stride: int, chunk: Callable[[Array], list[Array]]
) -> Array:
    """How many bits of all chunks are set, as an integer for each lane: shape (8, ROW)."""
    zeros = [jnp.zeros(ROW, jnp.uint8)] * CHUNK.bit_length()

    def added(counts: Array, planes: list[Array]) -> Array:
        return counts + sum(unpacked(p) * np.uint8(2**k) for k, p in enumerate(planes))

    def turn(at: Array, carry: tuple) -> tuple:
        # Planes are added one turn late, or XLA would count the chunk again for each bit.
        return added(*carry), add_bits(zeros, chunk(at))

    def stretch(at: Array, counts: Array) -> Array:
        blank, stop = jnp.zeros((8, ROW), jnp.uint8), jnp.minimum(at + fits_a_byte, end)
        return counts + added(*loop(at, stop, turn, (blank, zeros), by=stride)).astype(jnp.int32)

    fits_a_byte = 255 // CHUNK * stride
    return loop(first, end, stretch, jnp.zeros((8, ROW), jnp.int32), by=fits_a_byte)


def unpacked(row: Array) -> Array:
    bits = lax.expand_dims(1 << _BITS, range(row.ndim - 1))
    return ((row[..., None, :] & bits) != 0).astype(jnp.uint8)


def packed(bits: Array) -> Array:
    """The inverse of `unpacked`."""
    return _any(jnp.where(bits[..., k, :], np.uint8(2**k), np.uint8(0)) for k in range(8))


def to_rows(words: Array) -> Array:
    """From one packed string a walker to one row a variable."""
    squares = (stored(words.T)[:, None] >> _BYTES[None]).astype(jnp.uint8).reshape(-1, 8, ROW)
    return stored(_transposed(stored(squares))).reshape(-1, ROW)


def to_words(rows: Array) -> Array:
    quarters = stored(_transposed(rows.reshape(-1, 8, ROW))).reshape(-1, 4, 8 * ROW)
    return stored(_any(quarters[:, k].astype(jnp.uint32) << 8 * k for k in range(4))).T


def _transposed(squares: Array) -> Array:
    """Swaps rows and columns in each `squares[i, :, k]`: 8 bytes by 8 bits."""
    return _any(unpacked(squares[:, k]) * np.uint8(2**k) for k in range(8))


def _any(parts: Iterable[Array]) -> Array:
    return functools.reduce(lax.bitwise_or, parts)
