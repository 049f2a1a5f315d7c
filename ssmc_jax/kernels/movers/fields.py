"""Sweeps over dense couplings on a CPU: each walker keeps its pulls, and pays only for a flip."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.kernels.movers.offers import Job, Moved, Offers, Walkers
from ssmc_jax.native import computed, loop, native, row, window, with_row
from ssmc_jax.spaces import lanes
from ssmc_jax.spaces.ising import Ising


def move(job: Job[Ising], walkers: Walkers) -> Moved:
    space, size = job.space, len(job.space.matrix)
    bias = jnp.pad(space.bias, (0, size - space.variables))
    spins = computed(lanes.to_spins(walkers.words, size).T)
    pulls = jnp.dot(spins, space.matrix, precision="highest") + bias
    spins, pulls = _sweep_each(space.matrix, space.active, job.sweeps, spins, pulls, walkers.offers)
    energies = space.offset + jnp.sum(spins * (pulls + bias), axis=1) / 4
    words = lanes.from_spins(spins[:, : space.variables].T)
    return Moved(words, energies, jnp.zeros_like(energies))


@native
def _sweep_each(
    matrix: Array, active: Array, sweeps: Array, spins: Array, pulls: Array, offers: Offers
) -> tuple[Array, Array]:
    size = len(matrix)

    def sweep_walker(walker: Array, ends: Any) -> Any:
        own = jax.tree.map(lambda values: window(values, walker, 1), offers.replace(shared=False))

        def sweep(number: Array, state: Any) -> Any:
            thresholds = own.thresholds(number, size)(lax.iota(jnp.int32, size))[:, 0]

            def to_next_flip(carry: Any) -> Any:
                place, spins, pulls = carry
                first = place & -lanes.LANES
                near = (window(values, first, lanes.LANES) for values in (spins, pulls, thresholds))
                taken = lanes.word_of(own.takes(-next(near) * next(near), next(near)))
                taken &= np.uint32(2**32 - 1) << (place - first).astype(jnp.uint32)
                variable = first + lax.population_count((taken - 1) & ~taken).astype(jnp.int32)

                def flip(_: Array, state: Any) -> Any:
                    spins, pulls = state
                    pulls = pulls - 2 * spin * row(matrix, variable)
                    return with_row(spins, variable, -spin), pulls

                spin, found = (
                    row(spins, variable),
                    ((taken != 0) & (variable < active)).astype(jnp.int32),
                )
                return variable + found, *loop(0, found, flip, (spins, pulls))

            return lax.while_loop(lambda c: c[0] < active, to_next_flip, (np.int32(0), *state))[1:]

        after = loop(0, sweeps, sweep, (row(spins, walker), row(pulls, walker)))
        return tuple(with_row(end, walker, new) for end, new in zip(ends, after, strict=True))

    return loop(0, len(spins), sweep_walker, (jnp.zeros_like(spins), jnp.zeros_like(pulls)))
