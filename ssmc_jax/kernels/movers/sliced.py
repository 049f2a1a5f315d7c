"""Bit-sliced Metropolis sweeps: a row holds one variable of 256 walkers, and adders count terms.

A flip is taken if its cost is at most a random threshold. Thresholds come from one circular list
a sweep, which each walker reads from its own place. A few offers are skipped at random: if every
tie were taken, the walls between domains on a ring would circle for ever.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.kernels.movers import planes
from ssmc_jax.kernels.movers.offers import Job, Moved, Offers, Walkers
from ssmc_jax.native import computed, loop, native, window, with_window
from ssmc_jax.spaces.sliced import CHUNK, ROW, Sliced

LANES = 8 * ROW
_ONE_SKIPPED_IN = 32
_SKIP = np.int32(-(2**31))


class _Thresholds(NamedTuple):
    """Twice the cost that a flip may have, in whole units."""

    listed: Array  # the circle, twice over
    planes: Array  # the low digits; skips; then for each group, whether any flip is taken


def move(job: Job[Sliced], walkers: Walkers) -> Moved:
    (space, sweeps), (words, offers) = job, walkers
    rows = planes.to_rows(words)[: space.variables]
    # XLA's own padding goes byte by byte.
    state = with_window(computed(jnp.zeros((space.zero_row + 1) * ROW, jnp.uint8)), 0, rows.ravel())
    state, held = _sweep_and_count(space, sweeps, state, offers)
    energies = space.offset + space.unit * held.ravel().astype(float)
    words = planes.to_words(state[: 32 * ROW * words.shape[1]])
    return Moved(words, energies, jnp.zeros_like(energies))


@native
def _sweep_and_count(
    space: Sliced, sweeps: Array, state: Array, offers: Offers
) -> tuple[Array, Array]:
    def sweep(number: Array, carry: Any) -> Any:
        thresholds = _thresholds(space, offers, number)

        def visit(group: int, carry: Any) -> Any:
            at, turn, state, place, pending = carry
            # A row is stored one turn late: a store that reads the state is not vectorised.
            state = with_window(state, place, _vectorisable(pending, space.group_starts[0]))
            if group < len(space.widths):
                length = space.record_size(space.widths[group])
                record = _Entries(window(space.records, at, length), state)
                after, taken = at + length, _offer(space, group, record, thresholds, turn)
            else:
                record = _Entries(window(space.records, at, 4), state)
                after, taken = record.entries[3], _offer_to_hub(space, at, record, thresholds, turn)
            return after, turn + 1, state, record.place(0), record.row(0) ^ taken

        carry = np.int32(0), np.int32(0), *carry
        for group in range(len(space.widths) + 1):
            before_end = functools.partial(lambda end, c: c[0] < end, space.group_starts[group + 1])
            carry = lax.while_loop(before_end, functools.partial(visit, group), carry)
        return carry[2:]

    state, place, pending = loop(0, sweeps, sweep, (state, np.uint32(0), state[:ROW]))
    state = with_window(state, place, pending)
    return state, _count_terms(space, state)


def _vectorisable(values: Array, zero: Array) -> Array:
    """The same values. LLVM would unroll a bare copy into single bytes; this loop is too long."""
    zeros = lax.broadcast(zero.astype(jnp.uint8), (ROW,))
    for _ in range(4):
        values = lax.bitwise_xor(lax.add(values, zeros), zeros)
    return values


def _thresholds(space: Sliced, offers: Offers, sweep: Array) -> _Thresholds:
    apart = max(ROW, -(-space.variables // 8))  # how far apart the bits of a byte read
    scale = 2 / (offers.beta[0] * space.flip_unit)
    stream = offers.shared_stream(sweep)
    draws = stream.bits((8, apart))
    listed = jnp.minimum(offers.threshold(stream, draws) * scale, 2.0**30).astype(jnp.int32)
    # Salted, or the rarest flips, whose draws are next to 0, would always be the ones skipped.
    listed = jnp.where((draws ^ stream.low) % _ONE_SKIPPED_IN == 0, _SKIP, listed)
    digits = [space.digits(width) for width in space.widths]
    low = [2**k for k in range(max(digits, default=0))]
    tests = np.array([*low, _SKIP, *(-(2**k) for k in digits)], np.int32)
    bits = jnp.where(listed & tests[:, None, None], (1 << np.arange(8))[:, None], 0)
    first = jnp.sum(bits, axis=1, dtype=jnp.int32)[:, None]
    # Each later stretch of a plane is the first with its bits rotated.
    rotated = (first * 257 >> np.arange(9, dtype=np.int32)[:, None]).astype(jnp.uint8)
    return _Thresholds(jnp.tile(listed.ravel(), 2), rotated.reshape(len(tests), 9 * apart))


def _offer(
    space: Sliced, group: int, record: "_Entries", thresholds: _Thresholds, turn: Array
) -> Array:
    """The lanes that flip."""
    width, size = space.widths[group], space.slot_size
    digits = space.digits(width)
    slots = [record.slot(2 + digits + size * k, size) for k in range(width)]
    gain = planes.add_bits([record.mask(2 + k) for k in range(digits)], slots)

    def threshold(plane: int) -> Array:
        return window(thresholds.planes[plane], turn, ROW)

    # A flip from 1 gains the negative: the complement, and a carry.
    own, odd = record.row(0), record.mask(1)
    carried = (odd & threshold(0)) | (~odd & own) if space.parity else own
    for digit, plane in enumerate(gain[:-1]):
        carried = planes.majority(lax.bitwise_xor(plane, own), threshold(digit + 1), carried)
    taken = ~(gain[-1] ^ own) | carried | threshold(group - len(space.widths))
    return taken & ~threshold(-1 - len(space.widths))


def _offer_to_hub(
    space: Sliced, at: Array, record: "_Entries", thresholds: _Thresholds, turn: Array
) -> Array:
    size, end = space.slot_size, record.entries[3]

    def chunk(at: Array) -> list[Array]:
        entries = _Entries(window(space.records, at, size * CHUNK), record.state)
        return [entries.slot(size * k, size) for k in range(CHUNK)]

    count = planes.count_chunks(at + 4, end, size * CHUNK, chunk)
    doubled = 2 * (count + record.entries[2]) - record.entries[1]
    cost = jnp.where(planes.unpacked(record.row(0)), doubled, -doubled)
    allowed = window(thresholds.listed, turn, len(thresholds.listed) // 2).reshape(8, -1)[:, :ROW]
    return planes.packed(cost <= allowed)


def _count_terms(space: Sliced, state: Array) -> Array:
    size = 2 * space.arity
    combine = lax.bitwise_xor if space.parity else lax.bitwise_and

    def chunk(at: Array) -> list[Array]:
        entries = _Entries(window(space.terms, at, size * CHUNK), state)
        return [entries.combined(combine, size * k, space.arity) for k in range(CHUNK)]

    return planes.count_chunks(0, space.terms_end, size * CHUNK, chunk)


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

    def combined(self, combine: Any, index: int, literals: int) -> Array:
        places = range(index, index + 2 * literals, 2)
        return functools.reduce(
            combine, (lax.bitwise_xor(self.row(k), self.mask(k + 1)) for k in places)
        )

    def slot(self, index: int, size: int) -> Array:
        all_set = self.combined(lax.bitwise_and, index, size // 2)
        return lax.bitwise_xor(all_set, self.mask(index + size - 1)) if size % 2 else all_set
