"""What happens to walkers in a step, for every kernel: jumps, deaths and respawn."""

import jax.numpy as jnp
from jax import Array

from ssmc_jax.backends import Layout
from ssmc_jax.backends.slots import draw_among, gathered
from ssmc_jax.core.randomness import Stream
from ssmc_jax.kernels.base import Population


def jump(stream: Stream, population: Population, layout: Layout, moving: Array) -> Population:
    """Each moving walker takes one move, drawn in proportion to the rates."""
    positions, energies = layout.jump(stream, population.positions, population.energies, moving)
    return population.replace(positions=positions, energies=energies)


def respawn(stream: Stream, population: Population, died: Array) -> tuple[Population, Array]:
    """Each dead walker copies a survivor drawn uniformly. Also returns every walker's parent."""
    parents = jnp.where(died, draw_among(stream, ~died), jnp.arange(len(died), dtype=jnp.int32))
    return copied(population, parents)


def copied(population: Population, parents: Array) -> tuple[Population, Array]:
    (positions, energies), parents = gathered((population.positions, population.energies), parents)
    return population.replace(positions=positions, energies=energies), parents
