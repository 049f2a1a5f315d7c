"""Sweeps over dense couplings on a CPU: each walker keeps its pulls, and pays only for a flip."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.backends.acceptance import Acceptance
from ssmc_jax.backends.cpu.compiler import as_machine_code, stored
from ssmc_jax.backends.cpu.words import LANES, word_of
from ssmc_jax.backends.indexing import loop, row, window, with_row
from ssmc_jax.backends.interface import Swept
from ssmc_jax.backends.packed import spins_of, words_of
from ssmc_jax.backends.pooling import pooled
from ssmc_jax.backends.tables import MatrixLayout

_WALKERS, _ENTRIES = (2, 8), 2**24


class KeptFields(MatrixLayout):
    @property
    def width(self) -> int:
        """Walkers share no work, and the larger the matrix, the more a longer anneal gains."""
        return int(np.clip(_ENTRIES // self.variables**2, *_WALKERS))

    def sweep(self, sweeps: Array, words: Array, energies: Array, acceptance: Acceptance) -> Swept:
        return pooled(_sweep)((self, sweeps), (words, acceptance))


def _sweep(job: tuple[KeptFields, Array], walkers: tuple[Array, Acceptance]) -> Swept:
    (layout, sweeps), (words, acceptance) = job, walkers
    spins, bias = stored(spins_of(words)), layout.bias[None]
    pulls = jnp.dot(spins, layout.matrix, precision="highest") + bias
    spins, pulls = _sweep_each(layout.matrix, layout.active, sweeps, spins, pulls, acceptance)
    energies = layout.offset + jnp.sum(spins * (pulls + bias), axis=1) / 4
    return Swept(words_of(spins[:, : layout.variables]), energies, jnp.zeros_like(energies))


@as_machine_code
def _sweep_each(
    matrix: Array, active: Array, sweeps: Array, spins: Array, pulls: Array, acceptance: Acceptance
) -> tuple[Array, Array]:
    size, unshared = len(matrix), acceptance.replace(shared=False)

    def sweep_walker(walker: Array, ends: tuple) -> tuple:
        own = jax.tree.map(lambda values: window(values, walker, 1), unshared)

        def sweep(number: Array, state: tuple) -> tuple:
            thresholds = own.thresholds(number, size)(lax.iota(jnp.int32, size))[:, 0]

            def to_next_flip(carry: tuple) -> tuple:
                place, spins, pulls = carry
                first = place & -LANES
                near = (window(values, first, LANES) for values in (spins, pulls, thresholds))
                taken = word_of(own.takes(-next(near) * next(near), next(near)))
                taken &= np.uint32(2**32 - 1) << (place - first).astype(jnp.uint32)
                variable = first + lax.population_count((taken - 1) & ~taken).astype(jnp.int32)

                def flip(_: Array, state: tuple) -> tuple:
                    spins, pulls = state
                    pulls = pulls - 2 * spin * row(matrix, variable)
                    return with_row(spins, variable, -spin), pulls

                spin = row(spins, variable)
                found = ((taken != 0) & (variable < active)).astype(jnp.int32)
                return variable + found, *loop(0, found, flip, (spins, pulls))

            return lax.while_loop(lambda c: c[0] < active, to_next_flip, (np.int32(0), *state))[1:]

        after = loop(0, sweeps, sweep, (row(spins, walker), row(pulls, walker)))
        return tuple(with_row(end, walker, new) for end, new in zip(ends, after, strict=True))

    return loop(0, len(spins), sweep_walker, (jnp.zeros_like(spins), jnp.zeros_like(pulls)))
