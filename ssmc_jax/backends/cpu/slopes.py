"""d log P / dβ of a block whose slots are counted.

Each walker's offer becomes one byte: twice the size of its change, and on top whether it went the
uphill way. Where sizes are few, the block's bytes are tallied before any float is made.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.backends.acceptance import Acceptance
from ssmc_jax.backends.cpu import adders
from ssmc_jax.backends.cpu.coins import size_and_way
from ssmc_jax.backends.cpu.compiler import stored
from ssmc_jax.backends.cpu.records import Records
from ssmc_jax.backends.cpu.rows import Bits, spread, vectorised

_MOST_TALLIED, _SIZE = 9, np.uint8(127)


class Slopes:
    def __init__(self, table: Records, acceptance: Acceptance, seats: Bits) -> None:
        self._table, self._acceptance, self._seats = table, acceptance, seats
        self._half = stored(table.flip_unit / 2)
        self._rates = stored(acceptance.halving_rates * self._half)
        sizes = jnp.arange(1, _MOST_TALLIED + 1, dtype=float)[:, None]
        self._refusals = stored(self._of(sizes, self._rates[None], jnp.asarray(False)))

    def added(
        self,
        slopes: Array,
        group: int,
        own: Array,
        odd: Array,
        gain: list[Array],
        taken: Array,
        present: Array | None,
    ) -> Array:
        codes = jnp.split(self._codes(own, odd, gain, taken, present), len(own))
        largest = 2 * self._table.levels(self._table.style.widths[group]) - 1
        if largest <= _MOST_TALLIED and len(own) > 2:
            first, *others = self._tallied(codes, largest)
        else:
            wide = (code.astype(jnp.int32) for code in codes)
            first, *others = (self._of((x & 127).astype(float), self._rates, x > 127) for x in wide)
        return stored(slopes + self._half * sum(others, first))

    def _of(self, size: Array, rates: Array, taken: Array) -> Array:
        return size * self._acceptance.slope_uphill(rates * size, taken)

    def _codes(
        self, own: Array, odd: Array, gain: list[Array], taken: Array, present: Array | None
    ) -> Array:
        (size, downhill), zero = size_and_way(own, odd, gain), self._table.borders[0]
        # Metropolis leaves nothing to chance on the way down.
        by_chance = ~downhill if self._acceptance.rule == "metropolis" else ~jnp.zeros_like(own)
        by_chance &= by_chance if present is None else spread(present, by_chance)
        planes = [plane & by_chance for plane in (odd, *size)[:7]] + [taken ^ downhill]
        planes = [stored(vectorised(plane, zero)) for plane in planes]
        codes = adders.as_bytes(planes, self._seats, [*range(len(planes) - 1), 7])
        return stored(stored(vectorised(codes, zero)).ravel())

    def _tallied(self, codes: list[Array], largest: int) -> list[Array]:
        """A move uphill counts minus its size; by the heat bath, beside what a refusal would."""
        kept = np.uint8(255) if self._acceptance.rule == "metropolis" else _SIZE
        risen = stored(sum(jnp.where(code > _SIZE, code & _SIZE, 0) for code in codes))
        parts = [-jnp.asarray(risen, float)]
        for size in range(1, largest + 1):
            count = stored(sum((code & kept == size).astype(jnp.uint8) for code in codes))
            parts.append(self._refusals[size - 1] * jnp.asarray(count, float))
        return parts
