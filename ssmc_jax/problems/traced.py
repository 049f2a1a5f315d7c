"""Problems whose weights JAX is tracing. Only `space_of` takes one."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssmc_jax.problems.terms import Terms, offsets, stretches
from ssmc_jax.problems.weights import Weights, concatenate, from_numbers


def is_tracer(thing: object) -> bool:
    return holds_tracers([thing])


def holds_tracers(things: Iterable[object]) -> bool:
    return any(base.__name__ == "Tracer" for kind in {*map(type, things)} for base in kind.__mro__)


@dataclass(frozen=True, eq=False)
class Pending:
    """Numbers of which some are traced: these arrays, flattened and end to end."""

    parts: tuple[Any, ...]

    def __len__(self) -> int:
        return sum(math.prod(np.shape(part)) for part in self.parts)


def numbers_of(numbers: Iterable[Any]) -> Any:
    """`from_numbers`, or `Pending` ones."""
    if is_tracer(numbers):
        return Pending((numbers,))
    if isinstance(numbers, np.ndarray) and numbers.dtype != object:
        return from_numbers(numbers)
    if not holds_tracers(numbers := list(numbers)):
        return from_numbers(numbers)
    single = (x if is_tracer(x) and not x.shape else from_numbers([x]).floats() for x in numbers)
    return Pending(tuple(single))


def joined(*lists: Weights | Pending) -> Any:
    if len(exact := [x for x in lists if isinstance(x, Weights)]) == len(lists):
        return concatenate(exact)
    parts = (x.parts if isinstance(x, Pending) else (x.floats(),) for x in lists)
    return Pending(tuple(part for some in parts for part in some))


class Shares(NamedTuple):
    """Sum i has `factors × numbers[sources]` from `starts[i]` to `starts[i + 1]`."""

    starts: np.ndarray
    sources: np.ndarray
    factors: np.ndarray


@dataclass(frozen=True, eq=False)
class TracedProblem:
    """No two of its terms hold one pair of spins, or one variable alone."""

    pattern: Terms  # with weights of 1
    shares: Shares  # of each term's weight, and last of the constant
    numbers: Pending  # a source past their end is the weight of a hard clause
    has_clauses: bool = False


def traced_problem(
    variables: int,
    lengths: np.ndarray,
    literals: np.ndarray,
    spins: bool,
    numbers: Pending,
    sources: np.ndarray,
    factors: np.ndarray | float = 1.0,
) -> TracedProblem:
    """From products of literals, as in `Terms`, that are each worth a multiple of one number."""
    factors, starts = np.broadcast_to(factors, len(lengths)), offsets(lengths)
    first, second = (np.append(literals, [0, 0]).take(starts[:-1] + k) >> 1 for k in (0, 1))
    # A clause that is a negation alone is a constant, less the clause of the variable.
    negations = np.flatnonzero((lengths == 1) & (np.append(literals, 0).take(starts[:-1]) & 1 == 1))
    if spins and lengths.max(initial=0) <= 2:
        keys = np.minimum(first, second).astype(np.int64) * variables + np.maximum(first, second)
    else:
        keys = np.arange(len(lengths))
    beyond = variables**2 + len(lengths)
    keys = np.where(lengths > 1, keys, beyond + np.where(lengths == 1, first, variables))
    keys = np.concatenate([keys, np.full(len(negations) + 1, beyond + variables)])
    sources = np.concatenate([sources, sources[negations], [0]])
    factors = np.concatenate([factors, factors[negations], [0.0]])
    factors[negations] *= -1

    order = np.argsort(keys, kind="stable")
    borders = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
    places, kept = stretches(starts, order[borders[:-2]])
    codes = (literals.take(places) & np.where(kept == 1, -2, -1).repeat(kept)).astype(np.int32)
    pattern = Terms(
        variables, offsets(kept), codes, np.ones(len(kept)), np.zeros(len(kept), bool), spins
    )
    return TracedProblem(pattern, Shares(borders, sources[order], factors[order]), numbers)


def traced_pairs(
    kind: str, variables: int, first: np.ndarray, second: np.ndarray, numbers: Pending
) -> TracedProblem:
    """As a sum over spins. Index `variables` stands for the constant 1."""
    one, square = np.full(len(first), variables), first == second
    if kind == "ising":
        pieces = [(first, second, 1.0)]
    elif kind == "maxcut":  # an edge is cut when (1 - s t) / 2 is 1
        pieces = [(first, second, 0.5), (one, one, -0.5)]
    else:  # x = (1 + s) / 2, which also holds for the constant
        second = np.where(square, variables, second)
        pieces = [(x, y, 0.25) for x in (first, one) for y in (second, one)]
    ends = np.concatenate([np.column_stack(piece[:2]) for piece in pieces]).astype(np.int64)
    present = (ends < variables) & (ends[:, :1] != ends[:, 1:])
    factors = np.repeat([piece[2] for piece in pieces], len(first))
    sources = np.tile(np.arange(len(first)), len(pieces))
    products = present.sum(axis=1), 2 * ends[present], True
    return traced_problem(variables, *products, numbers, sources, factors)
