"""Dense couplings on an accelerator: a matrix product gives the pulls on a block of variables."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ssmc_jax.kernels.movers.offers import Job, Moved, Offers, Walkers
from ssmc_jax.native import loop, native, row, window, with_row, with_window
from ssmc_jax.spaces.ising import DENSE_BLOCK, Ising
from ssmc_jax.spaces.lanes import from_spins, to_spins


def move(job: Job[Ising], walkers: Walkers) -> Moved:
    (space, sweeps), (words, offers) = job, walkers
    size = len(space.matrix)
    bias = jnp.pad(space.bias, (0, size - space.variables))[:, None]

    def sweep(number: Array, state: Any) -> Any:
        thresholds = offers.thresholds(number, size)

        def visit(first: Array, state: Any) -> Any:
            spins, scores = state
            rows = window(space.matrix, first, DENSE_BLOCK)
            pulls = jnp.dot(rows, spins, precision="highest") + window(bias, first, DENSE_BLOCK)
            block, scores = _sweep_block(
                window(rows.T, first, DENSE_BLOCK),
                window(spins, first, DENSE_BLOCK),
                pulls,
                thresholds(first + jnp.arange(DENSE_BLOCK, dtype=jnp.int32)),
                offers,
                scores,
            )
            return with_window(spins, first, block), scores

        return loop(0, space.active, visit, state, by=DENSE_BLOCK)

    spins, scores = loop(0, sweeps, sweep, (to_spins(words, size), jnp.zeros(len(words), float)))
    doubled = jnp.dot(space.matrix, spins, precision="highest") + 2 * bias
    energies = space.offset + jnp.sum(spins * doubled, axis=0) / 4
    return Moved(from_spins(spins[: space.variables]), energies, scores)


@native
def _sweep_block(
    couplings: Array, spins: Array, pulls: Array, thresholds: Array, offers: Offers, scores: Array
) -> tuple[Array, Array]:
    def visit(place: Array, state: Any) -> Any:
        after, pulls, scores, step = state
        pulls = pulls + row(couplings, jnp.maximum(place - 1, 0))[:, None] * step
        own = row(spins, place)
        change = -own * row(pulls, place)
        taken = offers.takes(change, row(thresholds, place))
        step = jnp.where(taken, -2 * own, 0)
        scores = offers.with_score(scores, change, taken)
        return with_row(after, place, own + step), pulls, scores, step

    after, _, scores, _ = loop(0, DENSE_BLOCK, visit, (spins, pulls, scores, 0 * scores))
    return after, scores
