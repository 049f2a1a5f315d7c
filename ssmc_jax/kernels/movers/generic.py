"""Sweeps over any energy function, one variable at a time."""

import jax
import jax.numpy as jnp
from jax import Array

from ssmc_jax.kernels.movers.offers import Moved, Offers
from ssmc_jax.native import loop
from ssmc_jax.spaces.bits import Hypercube, flip


def move(space: Hypercube, sweeps: Array, words: Array, offers: Offers, energies: Array) -> Moved:
    def sweep(number: Array, moved: Moved) -> Moved:
        thresholds = offers.thresholds(number, space.variables)

        def visit(variable: Array, moved: Moved) -> Moved:
            words, energies, scores = moved
            after = jax.vmap(space._energy_after_flip, (0, None, 0))(words, variable, energies)
            taken = offers.takes(after - energies, thresholds(variable))
            # An energy that is not finite must reach the guard even where the flip is refused.
            return Moved(
                jax.vmap(flip, (0, None, 0))(words, variable, taken),
                jnp.where(taken | ~jnp.isfinite(after), after, energies) + 0 * energies,
                offers.with_score(scores, after - energies, taken),
            )

        return loop(0, space.variables, visit, moved)

    return loop(0, sweeps, sweep, Moved(words, energies, jnp.zeros_like(energies)))
