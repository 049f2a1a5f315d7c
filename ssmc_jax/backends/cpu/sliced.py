"""Bit-sliced Metropolis sweeps: a row holds one variable of 256 walkers, and adders count terms.

A flip is taken if its cost is at most a random threshold. Thresholds come from one circular list
a sweep, which each walker reads from its own place. A few offers are skipped at random: if every
tie were taken, the walls between domains on a ring would circle for ever.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from ssmc_jax.backends.acceptance import Acceptance
from ssmc_jax.backends.cpu import adders
from ssmc_jax.backends.cpu.compiler import as_machine_code, stored
from ssmc_jax.backends.cpu.records import CHUNK, ROW, Records, unit_terms
from ssmc_jax.backends.indexing import loop, window, with_window
from ssmc_jax.backends.interface import Swept, TermLayout
from ssmc_jax.backends.pooling import pooled
from ssmc_jax.problems.terms import Terms

LANES = 8 * ROW
ONLY_METROPOLIS = (
    "a bit-sliced space has the sequential Metropolis sweep only, and no gradient through "
    "ssmc.expectation: leave bit_sliced out"
)
_ONE_SKIPPED_IN = 32
_SKIP = np.int32(-(2**31))


class _Thresholds(NamedTuple):
    """Twice the cost that a flip may have, in whole units."""

    listed: Array  # the circle, twice over
    planes: Array  # the low digits; skips; then for each group, whether any flip is taken


class BitSliced(TermLayout):
    table: Records

    @classmethod
    def of(cls, terms: Terms, rounded: bool) -> Self | None:
        if (counted := unit_terms(terms)) is None:
            return None
        table = Records(counted, terms.variables, rounded)
        return cls.with_tables(terms, table.variables, table)

    @property
    def width(self) -> int:
        return LANES

    def sweep(self, sweeps: Array, words: Array, energies: Array, acceptance: Acceptance) -> Swept:
        if acceptance.rule != "metropolis" or acceptance.scored:
            raise ValueError(ONLY_METROPOLIS)
        # Lanes read one list of thresholds, so independent runs must not share a row.
        sweep = pooled(_sweep, LANES)
        sweep = sweep if acceptance.shared else sequential_vmap(sweep)
        words, energies, slopes = sweep((self.table, sweeps), (words, acceptance))
        return Swept(words, self.offset + energies, slopes)


def _sweep(job: tuple[Records, Array], walkers: tuple[Array, Acceptance]) -> Swept:
    (table, sweeps), (words, acceptance) = job, walkers
    rows = adders.to_rows(words)[: table.variables]
    # XLA's own padding goes byte by byte.
    state = with_window(stored(jnp.zeros((table.zero_row + 1) * ROW, jnp.uint8)), 0, rows.ravel())
    state, held = _sweep_and_count(table, sweeps, state, acceptance)
    energies = table.offset + table.unit * held.ravel().astype(float)
    words = adders.to_words(state[: 32 * ROW * words.shape[1]])
    return Swept(words, energies, jnp.zeros_like(energies))


@as_machine_code
def _sweep_and_count(
    table: Records, sweeps: Array, state: Array, acceptance: Acceptance
) -> tuple[Array, Array]:
    def sweep(number: Array, carry: tuple) -> tuple:
        thresholds = _thresholds(table, acceptance, number)

        def visit(group: int, carry: tuple) -> tuple:
            at, turn, state, place, pending = carry
            # A row is stored one turn late: a store that reads the state is not vectorised.
            state = with_window(state, place, _vectorisable(pending, table.group_starts[0]))
            if group < len(table.widths):
                length = table.record_size(table.widths[group])
                record = _Entries(window(table.records, at, length), state)
                after, taken = at + length, _offer(table, group, record, thresholds, turn)
            else:
                record = _Entries(window(table.records, at, 4), state)
                after, taken = record.entries[3], _offer_to_hub(table, at, record, thresholds, turn)
            return after, turn + 1, state, record.place(0), record.row(0) ^ taken

        carry = np.int32(0), np.int32(0), *carry
        for group in range(len(table.widths) + 1):
            before_end = functools.partial(lambda end, c: c[0] < end, table.group_starts[group + 1])
            carry = lax.while_loop(before_end, functools.partial(visit, group), carry)
        return carry[2:]

    state, place, pending = loop(0, sweeps, sweep, (state, np.uint32(0), state[:ROW]))
    state = with_window(state, place, pending)
    return state, _count_terms(table, state)


def _vectorisable(values: Array, zero: Array) -> Array:
    """The same values. LLVM would unroll a bare copy into single bytes; this loop is too long."""
    zeros = lax.broadcast(zero.astype(jnp.uint8), (ROW,))
    for _ in range(4):
        values = lax.bitwise_xor(lax.add(values, zeros), zeros)
    return values


def _thresholds(table: Records, acceptance: Acceptance, sweep: Array) -> _Thresholds:
    apart = max(ROW, -(-table.variables // 8))  # how far apart the bits of a byte read
    scale = 2 / (acceptance.beta[0] * table.flip_unit)
    stream = acceptance.shared_stream(sweep)
    draws = stream.bits((8, apart))
    listed = acceptance.threshold(stream, draws).astype(float) * scale
    listed = jnp.minimum(listed, 2.0**30).astype(jnp.int32)
    # Salted, or the rarest flips, whose draws are next to 0, would always be the ones skipped.
    listed = jnp.where((draws ^ stream.low) % _ONE_SKIPPED_IN == 0, _SKIP, listed)
    digits = [table.digits(width) for width in table.widths]
    low = [2**k for k in range(max(digits, default=0))]
    tests = np.array([*low, _SKIP, *(-(2**k) for k in digits)], np.int32)
    bits = jnp.where(listed[None] & tests[:, None, None], (1 << np.arange(8))[None, :, None], 0)
    first = jnp.sum(bits, axis=1, dtype=jnp.int32)[:, None]
    # Each later stretch of a plane is the first with its bits rotated.
    rotated = (first * 257 >> np.arange(9, dtype=np.int32)[None, :, None]).astype(jnp.uint8)
    return _Thresholds(jnp.tile(listed.ravel(), 2), rotated.reshape(len(tests), 9 * apart))


def _offer(
    table: Records, group: int, record: "_Entries", thresholds: _Thresholds, turn: Array
) -> Array:
    """The lanes that flip."""
    width, size = table.widths[group], table.slot_size
    digits = table.digits(width)
    slots = [record.slot(2 + digits + size * k, size) for k in range(width)]
    gain = adders.add_bits([record.mask(2 + k) for k in range(digits)], slots)

    def threshold(plane: int) -> Array:
        return window(thresholds.planes[plane], turn, ROW)

    # A flip from 1 gains the negative: the complement, and a carry.
    own, odd = record.row(0), record.mask(1)
    carried = (odd & threshold(0)) | (~odd & own) if table.parity else own
    for digit, plane in enumerate(gain[:-1]):
        carried = adders.majority(lax.bitwise_xor(plane, own), threshold(digit + 1), carried)
    taken = ~(gain[-1] ^ own) | carried | threshold(group - len(table.widths))
    return taken & ~threshold(-1 - len(table.widths))


def _offer_to_hub(
    table: Records, at: Array, record: "_Entries", thresholds: _Thresholds, turn: Array
) -> Array:
    size, end = table.slot_size, record.entries[3]

    def chunk(at: Array) -> list[Array]:
        entries = _Entries(window(table.records, at, size * CHUNK), record.state)
        return [entries.slot(size * k, size) for k in range(CHUNK)]

    count = adders.count_chunks(at + 4, end, size * CHUNK, chunk)
    doubled = 2 * (count + record.entries[2]) - record.entries[1]
    cost = jnp.where(adders.unpacked(record.row(0)), doubled, -doubled)
    allowed = window(thresholds.listed, turn, len(thresholds.listed) // 2).reshape(8, -1)[:, :ROW]
    return adders.packed(cost <= allowed)


def _count_terms(table: Records, state: Array) -> Array:
    size = 2 * table.arity
    combine = lax.bitwise_xor if table.parity else lax.bitwise_and

    def chunk(at: Array) -> list[Array]:
        entries = _Entries(window(table.terms, at, size * CHUNK), state)
        return [entries.combined(combine, size * k, table.arity) for k in range(CHUNK)]

    return adders.count_chunks(0, table.terms_end, size * CHUNK, chunk)


class _Entries:
    """Some entries of a table. It calls `lax` directly, since tracing is part of a cold start."""

    def __init__(self, entries: Array, state: Array) -> None:
        self.entries, self.state = entries, state
        # The mask changes nothing, but shows the compiler that no bounds check is needed.
        self._places = entries.astype(jnp.uint32) & np.uint32(len(state) - ROW)
        self._masks = entries.astype(jnp.uint8)

    def place(self, index: int) -> Array:
        return lax.reshape(lax.slice(self._places, (index,), (index + 1,)), ())

    def row(self, index: int) -> Array:
        return lax.dynamic_slice_p.bind(self.state, self.place(index), slice_sizes=(ROW,))

    def mask(self, index: int) -> Array:
        return lax.broadcast_in_dim(lax.slice(self._masks, (index,), (index + 1,)), (ROW,), (0,))

    def combined(self, combine: Callable[..., Array], index: int, literals: int) -> Array:
        places = range(index, index + 2 * literals, 2)
        rows = (lax.bitwise_xor(self.row(k), self.mask(k + 1)) for k in places)
        return functools.reduce(combine, rows)

    def slot(self, index: int, size: int) -> Array:
        all_set = self.combined(lax.bitwise_and, index, size // 2)
        return lax.bitwise_xor(all_set, self.mask(index + size - 1)) if size % 2 else all_set
