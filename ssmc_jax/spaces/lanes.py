"""Walkers side by side, so that a variable's value in all of them is loaded at once."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.native import computed, loop
from ssmc_jax.spaces.packed import WORD, PackedBits

LANES = WORD
_PLACES = np.arange(WORD, dtype=np.uint32)
_UNROLLED = 4

# Of one term: a word, and what the term is worth in the lanes where it is set, and elsewhere.
Term = Callable[[Array], tuple[Array, Any, Any]]


def to_spins(words: Array, variables: int) -> Array:
    """`spins[variable, lane]`, -1 or +1, from one packed string a lane."""
    bits = ((words.T[:, None, :] >> _PLACES[:, None]) & 1).reshape(-1, len(words))[:variables]
    return jnp.where(bits == 1, 1, -1).astype(float)


def from_spins(spins: Array) -> Array:
    return PackedBits.pack(spins.T > 0).words


def to_lanes(words: Array) -> Array:
    """From 32 packed strings to a word for each variable, which has a bit for each walker."""
    return _transposed(words.T).ravel()


def from_lanes(bits: Array) -> Array:
    return _transposed(bits.reshape(-1, WORD)).T


def _transposed(squares: Array) -> Array:
    squares = computed(squares)
    return computed(sum(((squares[:, k, None] >> _PLACES) & 1) << k for k in range(WORD)))


def is_set(word: Array) -> Array:
    return word & (1 << _PLACES) != 0


def word_of(lanes: Array) -> Array:
    masks = jnp.where(lanes, 1 << _PLACES, 0)
    return lax.reduce(masks, np.uint32(0), lax.bitwise_or, (0,))


def total(first: Any, end: Any, term: Term) -> Array:
    """The sum of the terms from `first` to `end`, in each lane."""

    def add(first: Array, sums: Any) -> Array:
        for index in (first + np.int32(step) for step in range(_UNROLLED)):
            word, *values = term(index)
            present = jnp.clip(end - index, 0, 1)  # a choice would become a mispredicted branch
            sums = sums + jnp.where(is_set(word), *values) * present
        return sums.astype(float)

    return loop(first + _UNROLLED, end, add, add(first, 0.0), by=_UNROLLED)
