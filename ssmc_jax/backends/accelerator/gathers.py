"""Any terms and weights on an accelerator: every walker gathers, and those that stay are masked."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmc_jax.backends.indexing import row
from ssmc_jax.backends.packed import PackedBits
from ssmc_jax.backends.tables import TableLayout

_MOST_ENTRIES_AT_ONCE = 2**22
_MOST_WALKERS, _MOST_NUMBERS = 1024, 2**28


class Gathers(TableLayout):
    @property
    def width(self) -> int:
        return affordable_walkers(len(self.table.shares) + 4 * self.variables)

    def energies(self, positions: PackedBits) -> Array:
        batch = max(1, _MOST_ENTRIES_AT_ONCE // len(self.table.shares))
        return lax.map(self._energy, positions.unpack(), batch_size=batch)

    def _energy(self, site: Array) -> Array:
        table, bits = self.table, site.astype(jnp.int32)

        def truth(codes: Array) -> Array:
            return (row(bits, codes >> 1) ^ codes) & 1

        if (long := table.long) is None:
            true = sum(map(truth, table.columns), jnp.int32(0))
        else:
            true = jax.ops.segment_sum(truth(long.codes), long.numbers, len(table.values))
        shared = jnp.where(table.is_set(true), *table.worth(table.values))
        return self.offset + jnp.sum(shared) + jnp.sum(jnp.where(bits == 1, *table.alone))


def affordable_walkers(numbers_each: int) -> int:
    return max(32, min(_MOST_WALKERS, _MOST_NUMBERS // numbers_each // 32 * 32))
