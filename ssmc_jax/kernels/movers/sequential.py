"""Sweeps for any weights on a CPU: one variable at a time, in 32 lanes."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ssmc_jax.kernels.movers.offers import Job, Moved, Offers, Walkers
from ssmc_jax.native import loop, native, row, with_row
from ssmc_jax.spaces import lanes
from ssmc_jax.spaces.sparse import Sparse


def move(job: Job[Sparse], walkers: Walkers) -> Moved:
    bits, energies, scores = _sweep(*job, lanes.to_lanes(walkers.words), walkers.offers)
    return Moved(lanes.from_lanes(bits), energies, scores)


@native
def _sweep(space: Sparse, sweeps: Array, bits: Array, offers: Offers) -> tuple[Array, Array, Array]:
    def sweep(number: Array, state: Any) -> Any:
        thresholds = offers.thresholds(number, space.variables)

        def visit(variable: Array, state: Any) -> Any:
            bits, memo, scores, previous = state
            # A word is stored one turn late, or XLA would copy the array to read it meanwhile.
            bits = with_row(bits, jnp.maximum(variable - 1, 0), previous)
            first, end = row(space.starts, variable), row(space.starts, variable + 1)
            pull = lanes.total(first, end, lambda term: space._lane_share(bits, memo, term))
            pull, own = pull + row(space.bias, variable), row(bits, variable)
            change = jnp.where(lanes.is_set(own), -pull, pull)
            taken = offers.takes(change, thresholds(variable))
            new = own ^ lanes.word_of(taken)
            memo = space._lane_noted(memo, first, end, new)
            return bits, memo, offers.with_score(scores, change, taken), new

        bits, scores = state
        state = bits, space._lane_memo(bits), scores, bits[0]
        bits, _, scores, last = loop(0, space.active, visit, state)
        return with_row(bits, jnp.maximum(space.active - 1, 0), last), scores

    bits, scores = loop(0, sweeps, sweep, (bits, jnp.zeros(lanes.LANES, float)))
    return bits, space._lane_energies(bits), scores
