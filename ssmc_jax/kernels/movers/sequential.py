"""Sweeps for any weights on a CPU: one variable at a time, in all lanes, by whole-row loads."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ssmc_jax.kernels.movers.lanes import to_spins, to_words
from ssmc_jax.kernels.movers.offers import Moved, Offers
from ssmc_jax.native import loop, native, row, with_row
from ssmc_jax.spaces.sparse import Sparse

LANES = 32
_UNROLLED = 4


def move(space: Sparse, sweeps: Array, words: Array, offers: Offers) -> Moved:
    spins, rest, scores = _move(space, sweeps, to_spins(words, space.variables), offers)
    return Moved(to_words(spins), rest if rest.ndim == 1 else space._memo_energies(rest), scores)


@native
def _move(space: Sparse, sweeps: Array, spins: Array, offers: Offers) -> Any:
    zeros = jnp.zeros(spins.shape[1], float)
    memo = space._blank_memo(spins.shape[1])
    if memo is not None:
        memo = loop(0, space.active, lambda i, memo: _noted(space, memo, i, row(spins, i)), memo)

    def sweep(number: Array, state: Any) -> Any:
        thresholds = offers.thresholds(number, space.variables)

        def visit(variable: Array, state: Any) -> Any:
            spins, memo, scores, previous = state
            # A row is stored one turn late: work fused into a store is not vectorised.
            spins = with_row(spins, jnp.maximum(variable - 1, 0), previous)
            own = row(spins, variable)
            change = -own * _pull(space, spins, memo, variable)
            taken = offers.takes(change, thresholds(variable))
            new = jnp.where(taken, -own, own)
            if memo is not None:
                memo = _noted(space, memo, variable, new - own)
            return spins, memo, offers.with_score(scores, change, taken), new

        spins, memo, scores, last = loop(0, space.active, visit, (*state, state[0][0]))
        return with_row(spins, jnp.maximum(space.active - 1, 0), last), memo, scores

    spins, memo, scores = loop(0, sweeps, sweep, (spins, memo, zeros))
    if memo is not None:
        return spins, memo, scores

    def add_energy(variable: Array, total: Array) -> Array:
        pull = _pull(space, spins, memo, variable) + row(space.bias, variable)
        return total + row(spins, variable) * pull

    energies = space.offset + loop(0, space.active, add_energy, zeros) / 4
    return spins, energies, scores


def _pull(space: Sparse, spins: Array, memo: Any, variable: Array) -> Array:
    own, end = row(spins, variable), row(space.starts, variable + 1)

    def add(first: Array, pull: Array) -> Array:
        terms = [first + step for step in range(_UNROLLED)]
        return pull + sum(jnp.where(t < end, space._shares(spins, memo, t, own), 0) for t in terms)

    bias = jnp.broadcast_to(row(space.bias, variable), own.shape)
    return loop(row(space.starts, variable), end, add, bias, by=_UNROLLED)


def _noted(space: Sparse, memo: Any, variable: Array, change: Array) -> Any:
    first, end = row(space.starts, variable), row(space.starts, variable + 1)
    end = jnp.where(jnp.any(change != 0), end, first)  # a variable frozen in all lanes costs less
    return loop(first, end, lambda term, memo: space._noted(memo, term, change), memo)
