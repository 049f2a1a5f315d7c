"""Death and respawn, for every kernel."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.kernels.base import Population
from ssmc_jax.pytrees import take
from ssmc_jax.randomness import Stream
from ssmc_jax.spaces.packed import WORD, PackedBits

_MOST_WORDS_COMPARED = 8


def nth_true(mask: Array, ranks: Array) -> Array:
    """Where the mask has its true entry of each rank, counting from 0.

    The mask is packed into words and searched by population counts, which vectorises where a
    running sum and a binary search would not.
    """
    words = PackedBits.pack(mask).words
    if len(words) <= _MOST_WORDS_COMPARED:
        word, place = jnp.broadcast_to(words[0], ranks.shape), jnp.zeros_like(ranks)
        for later in range(1, len(words)):
            held = lax.population_count(word).astype(jnp.int32)
            beyond = ranks >= held
            ranks, place = ranks - held * beyond, place + np.int32(WORD) * beyond
            word = jnp.where(beyond, words[later], word)
    else:
        counts = lax.population_count(words).astype(jnp.int32)
        through = jnp.cumsum(counts, dtype=jnp.int32)
        index = jnp.minimum(jnp.searchsorted(through, ranks, side="right"), len(words) - 1)
        word, place = take(words, index), WORD * index.astype(jnp.int32)
        ranks = ranks - take(through - counts, index)
    for half in (16, 8, 4, 2, 1):
        if half < len(mask):
            held = lax.population_count(word & np.uint32(2**half - 1)).astype(jnp.int32)
            beyond = ranks >= held
            ranks, place = ranks - held * beyond, place + np.int32(half) * beyond
            word = jnp.where(beyond, word >> half, word)
    return jnp.minimum(place, len(mask) - 1)


def draw_among(stream: Stream, eligible: Array) -> Array:
    """For every slot, an independent uniform draw among the eligible slots."""
    return nth_true(eligible, stream.below(jnp.sum(eligible, dtype=jnp.int32), eligible.shape))


def respawn(stream: Stream, population: Population, died: Array) -> tuple[Population, Array]:
    """Each dead walker copies a survivor drawn uniformly. Also returns every walker's parent."""
    parents = jnp.where(died, draw_among(stream, ~died), jnp.arange(len(died), dtype=jnp.int32))
    positions, energies = take((population.positions, population.energies), parents)
    return population.replace(positions=positions, energies=energies), parents
