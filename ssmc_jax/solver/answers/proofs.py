"""Cheap proofs that an answer is optimal, or that there is none."""

from typing import NamedTuple

import numpy as np

from ssmc_jax.problems import MaxSatProblem, PolynomialProblem, Problem, QuadraticProblem
from ssmc_jax.problems.terms import Terms

_MOST_ENUMERATED = 2**23  # assignments times terms
_MOST_CLOSE_CALLS = 512


class Proof(NamedTuple):
    bound: float | None = None  # an objective that no answer beats
    infeasible: bool = False
    assignment: np.ndarray | None = None  # one that meets the bound


def bound(problem: Problem) -> float:
    """The exact objective if every term, taken alone, were at its best. No answer is better."""
    if isinstance(problem, MaxSatProblem):
        empty = problem.starts[1:] == problem.starts[:-1]
        return problem.exact_weights.total(empty | (problem.exact_weights.signs() < 0))
    if isinstance(problem, PolynomialProblem):
        high = (np.diff(problem.starts) == 0) | (problem.exact_weights.signs() < 0)
        return problem.exact_weights.total(np.where(high, 1, -int(problem.spins)))
    first, _, weights = problem.pairs
    wanted = weights.signs() * (1 if problem.sense == "max" else -1) > 0
    high = wanted | (first == problem.variables)
    return weights.total(np.where(high, 1, -1).astype(np.int8) if problem.kind == "ising" else high)


def by_inspection(problem: Problem) -> Proof:
    """What the terms show, or, for a tiny problem, trying every assignment."""
    if problem.terms.impossible:
        return Proof(infeasible=True)
    is_quadratic = isinstance(problem, QuadraticProblem)
    terms = len(problem.terms.weights if is_quadratic else problem.terms.literals)
    size = problem.variables
    if size > 20 or (terms + size) << size > _MOST_ENUMERATED:
        return Proof(bound(problem))
    bits = ((np.arange(2**size) >> np.arange(size)[:, None]) & 1).astype(np.int8)
    costs = _all_costs(problem.terms, bits)
    weights = problem.exact_weights.floats()
    if np.isinf(costs).all():
        return Proof(infeasible=True)
    # Floats pick the candidates; the exact objective decides between them.
    close = np.flatnonzero(costs <= costs.min() + 1e-11 * np.abs(weights).sum())
    if np.abs(weights).sum() < 1e9 and not (4 * weights % 1).any() and _is_whole(problem, bits):
        close = close[:1]
    if not 0 < len(close) <= _MOST_CLOSE_CALLS:
        return Proof(bound(problem))
    best = min if problem.sense == "min" else max
    assignment = best((bits[:, number] for number in close), key=problem.objective)
    return Proof(problem.objective(assignment), assignment=assignment.copy())


def _is_whole(problem: Problem, bits: np.ndarray) -> bool:
    return isinstance(problem.objective(bits[:, 0]), int)


def _all_costs(terms: Terms, bits: np.ndarray) -> np.ndarray:
    """The energy of each column of bits, without the constant; infinite if infeasible."""
    costs, weights = np.zeros(bits.shape[1]), np.where(terms.hard, np.inf, terms.weights)
    for start, end, weight in zip(terms.starts, terms.starts[1:], weights, strict=False):
        literals = terms.literals[start:end]
        false = bits[literals >> 1] == (literals & 1)[:, None]
        if terms.spins:
            costs += np.where(np.logical_xor.reduce(false), -weight, weight)
        else:
            costs[false.all(axis=0)] += weight
    return costs
