"""Death and respawn, for every kernel."""

import jax.numpy as jnp
from jax import Array, lax

from ssmc_jax.kernels.base import Population
from ssmc_jax.native import computed
from ssmc_jax.pytrees import take
from ssmc_jax.randomness import Stream
from ssmc_jax.spaces.packed import WORD, PackedBits

_MOST_WORDS_COMPARED = 32


def nth_true(mask: Array, ranks: Array) -> Array:
    """Where the mask has its true entry of each rank, counting from 0.

    The mask is packed into words and searched by population counts, which vectorises where a
    running sum and a binary search would not.
    """
    words = PackedBits.pack(mask).words
    counts = lax.population_count(words).astype(jnp.int32)
    if len(words) <= _MOST_WORDS_COMPARED:
        word, place = jnp.broadcast_to(words[0], ranks.shape), jnp.zeros_like(ranks)
        before, through = place, counts[0]
        for later in range(1, len(words)):
            beyond = ranks >= through
            word, before = jnp.where(beyond, words[later], word), jnp.where(beyond, through, before)
            place, through = jnp.where(beyond, WORD * later, place), through + counts[later]
    else:
        through = jnp.cumsum(counts, dtype=jnp.int32)
        index = jnp.minimum(jnp.searchsorted(through, ranks, side="right"), len(words) - 1)
        word, before = computed(take((words, through - counts), index))
        place = WORD * index.astype(jnp.int32)
    return jnp.minimum(place + _nth_bit(word, ranks - before, len(mask)), len(mask) - 1)


def _nth_bit(word: Array, rank: Array, length: int) -> Array:
    """Bisects on the ones in each field of 16, 8, 4, 2 and 1 bits, all counted at once."""
    pairs = word - ((word >> 1) & 0x55555555)
    nibbles = (pairs & 0x33333333) + ((pairs >> 2) & 0x33333333)
    octets = (nibbles + (nibbles >> 4)) & 0x0F0F0F0F
    place = jnp.zeros_like(word)
    for half, ones in (
        (16, octets + (octets >> 8)),
        (8, octets),
        (4, nibbles),
        (2, pairs),
        (1, word),
    ):
        if half < length:
            held = ((ones >> place) & (2 * half - 1)).astype(jnp.int32)
            beyond = rank >= held
            rank, place = (
                jnp.where(beyond, rank - held, rank),
                jnp.where(beyond, place + half, place),
            )
    return place.astype(jnp.int32)


def draw_among(stream: Stream, eligible: Array) -> Array:
    """For every slot, an independent uniform draw among the eligible slots."""
    count = jnp.sum(lax.population_count(PackedBits.pack(eligible).words), dtype=jnp.int32)
    return nth_true(eligible, computed(stream).below(count, eligible.shape))


def respawn(stream: Stream, population: Population, died: Array) -> tuple[Population, Array]:
    """Each dead walker copies a survivor drawn uniformly. Also returns every walker's parent."""
    parents = jnp.where(died, draw_among(stream, ~died), jnp.arange(len(died), dtype=jnp.int32))
    parents = computed(parents)
    positions, energies = take(computed((population.positions, population.energies)), parents)
    return population.replace(positions=positions, energies=energies), parents
