"""Metropolis on shared thresholds: the fastest way down, but no way to sample.

A flip is taken if its cost is at most a random threshold. Thresholds come from one circular list
a sweep, which each walker reads from its own place. Where slots are counted, a tie is taken and a
few offers are skipped at random instead: or the walls between domains on a ring would circle.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.backends.acceptance import Acceptance
from ssmc_jax.backends.cpu import adders
from ssmc_jax.backends.cpu.compiler import stored
from ssmc_jax.backends.cpu.records import Records
from ssmc_jax.backends.cpu.rows import ROW, Seats, windows

_ONE_SKIPPED_IN = 32
_SKIP = np.int32(-(2**31))


class Circle:
    """One sweep's thresholds."""

    def __init__(self, table: Records, acceptance: Acceptance, seats: Seats, sweep: Array) -> None:
        self._table, self._seats = table, seats
        self._acceptance = acceptance.replace(beta=acceptance.beta[0])
        self._apart = apart = max(ROW, -(-len(table.numbers) // 8))  # the bits of a byte read
        stream = acceptance.shared_stream(sweep)
        draws = stream.bits((8, apart))
        listed = stored(acceptance.threshold(stream, draws))
        self._twice_round = stored(jnp.broadcast_to(listed, (2, *listed.shape))).ravel()
        if table.has_blocks and table.style.counts:
            doubled = listed.astype(float) * (2 / (acceptance.beta[0] * table.flip_unit))
            doubled = jnp.minimum(doubled, 2.0**30).astype(jnp.int32)
            # Salted, or the rarest flips, whose draws are next to 0, would always be skipped.
            skipped = (draws ^ stream.low) % _ONE_SKIPPED_IN == 0
            self._planes = self._planes_of(jnp.where(skipped, _SKIP, doubled))

    def _planes_of(self, doubled: Array) -> Array:
        """The low digits; skips; then for each width, whether any flip is taken."""
        digits = [self._table.digits(width) for width in self._table.style.widths]
        tests = np.array([*(2**k for k in range(max(digits))), _SKIP, *(-(2**k) for k in digits)])
        tested = doubled[None] & tests.astype(np.int32)[:, None, None]
        bits = jnp.where(tested, (1 << np.arange(8, dtype=np.int32))[None, :, None], 0)
        first = jnp.sum(bits, axis=1, dtype=jnp.int32)[:, None]
        # Each later stretch of a plane is the first with its bits rotated.
        rotated = first * 257 >> (np.arange(10, dtype=np.int32) % 8)[None, :, None]
        return stored(rotated.astype(jnp.uint8)).reshape(len(tests), -1)

    def counted(self, first: Array, group: int, own: Array, odd: Array, gain: list[Array]) -> Array:
        """The lanes of a block that flip."""
        turns, groups = _turns(first, len(own)), len(self._table.style.widths)

        def threshold(plane: int) -> Array:
            return windows(self._planes[plane], turns, ROW)

        # A flip from 1 gains the negative: the complement, and a carry.
        carried = (odd & threshold(0)) | (~odd & own) if self._table.spins else own
        for digit, plane in enumerate(gain[:-1]):
            carried = adders.majority(lax.bitwise_xor(plane, own), threshold(digit + 1), carried)
        taken = ~(gain[-1] ^ own) | carried | threshold(group - groups)
        return taken & ~threshold(-1 - groups)

    def real(self, first: Array, change: Array) -> Array:
        """The walkers that flip, for a change in energy of shape (variables, depth, ROW)."""
        offsets = (self._apart * self._seats.bits.T).astype(np.uint32)
        thresholds = windows(
            self._twice_round, _turns(first, len(change))[:, None] + offsets, self._seats.length
        )
        return self._acceptance.takes(change, thresholds.reshape(change.shape))


def _turns(first: Array, count: int) -> Array:
    return first.astype(jnp.uint32) + lax.iota(jnp.uint32, count)
