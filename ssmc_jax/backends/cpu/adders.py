"""Arithmetic on bit planes: a list of rows, lowest digit first, holds one number in each lane."""

from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.backends.cpu.compiler import stored
from ssmc_jax.backends.cpu.rows import Bits, Seats, vectorised
from ssmc_jax.backends.indexing import loop

CHUNK = 7  # rows counted in one turn of a loop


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


def stored_count(planes: list[Array], bits: list[Array], zero: Array) -> list[Array]:
    """`add_bits`, stored. XLA works each plane out afresh, so many bits go in two stages."""

    def store(rows: list[Array]) -> list[Array]:
        return [stored(vectorised(each, zero)) for each in rows]

    bits, digits = store(bits), CHUNK.bit_length()
    grouped = len(bits) // CHUNK * CHUNK if len(bits) > 2 * CHUNK else 0
    chunks = (bits[first : first + CHUNK] for first in range(0, grouped, CHUNK))
    counts = [store(add_bits([0 * bits[0]] * digits, chunk)) for chunk in chunks]
    for k in range(digits if counts else 1):
        column = [count[k] for count in counts] + (bits[grouped:] if k == 0 else [])
        planes = planes[:k] + add_bits(planes[k:], column)
    return store(planes)


def as_bytes(planes: list[Array], seats: Bits, places: Iterable[int] = range(8)) -> Array:
    pairs = zip(planes, places, strict=False)
    first, *later = (seats.unpacked(plane) * np.uint8(2**k) for plane, k in pairs)
    return sum(later, first)


def count_chunks(first: Array, end: Array, chunk: Callable[[Array], Array], seats: Seats) -> Array:
    """A flat list of how many of each walker's bits are set in all chunks of rows.

    Whatever is light is done on flat lists: LLVM would unroll it along a row, and not vectorise it.
    """
    blank = jnp.zeros((1, seats.depth, seats.length), jnp.uint8)

    def turn(at: Array, counts: Array) -> Array:
        together = stored(chunk(at))
        rows = [lax.slice_in_dim(together, k, k + 1) for k in range(CHUNK)]
        if not isinstance(seats, Bits):
            return sum((seats.is_set(each).astype(jnp.uint8) for each in rows), counts)
        return counts + as_bytes(add_bits([0 * rows[0]] * CHUNK.bit_length(), rows), seats)

    def stretch(at: Array, counts: Array) -> Array:
        stop = jnp.minimum(at + fits_a_byte, end)
        return counts + loop(at, stop, turn, blank, by=CHUNK).ravel().astype(jnp.int32)

    fits_a_byte = 255 // CHUNK * CHUNK
    return loop(first, end, stretch, jnp.zeros(blank.size, jnp.int32), by=fits_a_byte)
