"""Terms as products of a few rows. A long term gets rows of its own, which gates keep up to date.

For each of its literals, one gate joins it to the product of those that a sweep visits earlier, and
one to the product of the later ones. So a sweep stays linear in the literals.
"""

from typing import NamedTuple

import numpy as np

from ssmc_jax.problems.terms import Terms, offsets, stable_order, stretches


class Products(NamedTuple):
    """Literals are `2 × row + negated`. Row 0 is all zeros; then come variables, and then gates."""

    whole: list[np.ndarray]  # of each term
    fellows: list[np.ndarray]  # of each literal
    gates: list[np.ndarray]  # first those for later literals, from the last colour back
    gate_starts: np.ndarray  # of the colours, among the gates for earlier literals


def worths_of(terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """What each term adds to the energy, and each literal's fellows to its variable's pull.

    A clause is worth it where its product is 1. A product of spins is worth it where it is 0, and
    the negative elsewhere.
    """
    if terms.spins:
        values = np.where(terms.lengths & 1, -terms.weights, terms.weights)
        return values, -2 * values.repeat(terms.lengths)
    return terms.weights, terms.weights.repeat(terms.lengths) * (2 * (terms.literals & 1) - 1)


def products_of(terms: Terms, arity: int, rows: np.ndarray, colours: np.ndarray) -> Products:
    """A clause is 1 where it is false, and a product of spins where an odd number are up."""
    one, lengths = int(not terms.spins), terms.lengths
    codes = 2 * rows.take(terms.owners) + ((terms.literals & 1) ^ one)
    if (lengths == arity).all():
        matrix, kept = codes.reshape(-1, arity), slice(None)
    else:
        first, places = terms.starts[:-1, None], np.arange(arity)
        matrix = np.where(places < lengths[:, None], codes.take(first + places, mode="clip"), one)
        within = np.arange(len(codes)) - terms.starts[:-1].repeat(lengths)
        kept = (arity * np.arange(len(lengths))).repeat(lengths) + np.minimum(within, arity - 1)
    turned = ((np.arange(arity) + shift) % arity for shift in range(1, arity))
    fellows = [matrix.take(columns, axis=1).ravel()[kept] for columns in turned]

    long, count = np.flatnonzero(lengths > arity), colours.max(initial=0) + 1
    if not len(long):
        return Products(list(matrix.T), fellows, [codes[:0]] * 2, np.zeros(count + 1, np.int64))
    places, sizes = stretches(terms.starts, long)
    own = colours.take(terms.owners.take(places))
    by_colour = stable_order(own, count)
    # Each term's literals in the order of visits, and the place of each among the gates.
    ranks = stable_order(np.arange(len(long)).repeat(sizes).take(by_colour), len(long))
    places, bounds = places.take(by_colour).take(ranks), offsets(sizes)
    gates = len(places) - 1 - ranks, len(places) + ranks
    through_later, through_earlier = (2 * (len(rows) + 1 + numbers) for numbers in gates)
    later, earlier = np.roll(through_later, -1), np.roll(through_earlier, 1)
    later[bounds[1:] - 1], earlier[bounds[:-1]] = one, one
    inputs = np.empty((2, 2 * len(places)), np.int32)
    for numbers, others in zip(gates, (later, earlier), strict=True):
        inputs[:, numbers] = others, codes.take(places)
    for column, literals in zip(fellows, (earlier, later, *[one] * (arity - 3)), strict=True):
        column[places] = literals
    matrix[long, 0], matrix[long, 1:] = through_earlier[bounds[1:] - 1], one
    starts = len(places) + offsets(np.bincount(own, minlength=count))
    return Products(list(matrix.T), fellows, list(inputs), starts)
