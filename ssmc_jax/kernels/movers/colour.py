"""Sweeps for accelerators: a whole class of variables that share no term is updated at once."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ssmc_jax.kernels.movers.offers import Job, Moved, Walkers
from ssmc_jax.native import loop, row
from ssmc_jax.spaces.lanes import from_spins, to_spins
from ssmc_jax.spaces.sparse import Sparse

_PIECES = 8  # a class is cut into pieces of one fixed size: this share of the whole


def move(job: Job[Sparse], walkers: Walkers) -> Moved:
    (space, sweeps), (words, offers) = job, walkers
    classes = space.classes
    assert classes is not None
    spins, memo = to_spins(words, space.variables), space._blank_memo(len(words))

    def over_terms(first: Array, end: Array, body: Any, carry: Any) -> Any:
        def with_owners(terms: Array, present: Array, carry: Any) -> Any:
            return body(terms, row(space.owners, terms), present, carry)

        return _in_pieces(classes.terms, first, end, with_owners, carry)

    def pulls(spins: Array, memo: Any, first: Array, end: Array) -> Array:
        def add(terms: Array, owners: Array, present: Array, total: Array) -> Array:
            shares = space._shares(spins, memo, terms, row(spins, owners))
            return total.at[owners].add(jnp.where(present, shares, 0), mode="promise_in_bounds")

        return over_terms(first, end, add, jnp.broadcast_to(space.bias[:, None], spins.shape))

    def noted(memo: Any, change: Array, first: Array, end: Array) -> Any:
        def note(terms: Array, owners: Array, present: Array, memo: Any) -> Any:
            return space._noted(memo, terms, jnp.where(present, row(change, owners), 0))

        return None if memo is None else over_terms(first, end, note, memo)

    def sweep(number: Array, state: Any) -> Any:
        thresholds = offers.thresholds(number, space.variables)

        def visit(colour: Array, state: Any) -> Any:
            spins, memo, scores = state
            terms = row(classes.term_starts, colour), row(classes.term_starts, colour + 1)
            changes = -spins * pulls(spins, memo, *terms)

            def offer(variables: Array, present: Array, carry: Any) -> Any:
                change = row(changes, variables)
                taken = offers.takes(change, thresholds(variables)) & present
                steps = jnp.where(taken, -2 * row(spins, variables), 0)
                scores = offers.with_score(carry[1], change, taken, present)
                return carry[0].at[variables].add(steps, mode="promise_in_bounds"), scores

            own = row(classes.variable_starts, colour), row(classes.variable_starts, colour + 1)
            after, scores = _in_pieces(classes.variables, *own, offer, (spins, scores))
            return after, noted(memo, after - spins, *terms), scores

        return loop(0, classes.count, visit, state)

    every_term = classes.term_starts[0], classes.term_starts[-1]
    state = spins, noted(memo, spins, *every_term), jnp.zeros(len(words), float)
    spins, memo, scores = loop(0, sweeps, sweep, state)
    if memo is not None:
        energies = space._memo_energies(memo)
    else:
        doubled = pulls(spins, memo, *every_term) + space.bias[:, None]
        energies = space.offset + jnp.sum(spins * doubled, axis=0) / 4
    return Moved(from_spins(spins), energies, scores)


def _in_pieces(items: Array, first: Array, end: Array, body: Callable[..., Any], carry: Any) -> Any:
    """`carry = body(piece, present, carry)` until `items[first:end]` is covered."""
    size = -(-len(items) // _PIECES)

    def turn(first: Array, carry: Any) -> Any:
        places = first + jnp.arange(size, dtype=jnp.int32)
        return body(row(items, jnp.minimum(places, end - 1)), (places < end)[:, None], carry)

    return loop(first, end, turn, carry, by=size)
