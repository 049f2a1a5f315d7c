"""Cheap proofs that an answer is optimal, or that there is none."""

from typing import NamedTuple

import numpy as np

from ssmc_jax.problems import MaxSatProblem, Problem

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
    first, _, weights = problem.pairs
    wanted = weights.signs() * (1 if problem.sense == "max" else -1) > 0
    high = wanted | (first == problem.variables)
    return weights.total(np.where(high, 1, -1).astype(np.int8) if problem.kind == "ising" else high)


def by_inspection(problem: Problem) -> Proof:
    """What the terms show, or, for a tiny problem, trying every assignment."""
    if isinstance(problem, MaxSatProblem):
        if (np.diff(problem.starts)[problem.hard] == 0).any():
            return Proof(infeasible=True)
        terms = len(problem.literals)
    else:
        terms = len(problem.pairs.first)
    size = problem.variables
    if size > 20 or (terms + size) << size > _MOST_ENUMERATED:
        return Proof(bound(problem))
    bits = ((np.arange(2**size) >> np.arange(size)[:, None]) & 1).astype(np.int8)
    costs, weights = _all_costs(problem, bits)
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


def _all_costs(problem: Problem, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cost of each column of bits, infinite if infeasible, and the weights that were added."""
    costs = np.zeros(bits.shape[1])
    if isinstance(problem, MaxSatProblem):
        clauses = np.split(problem.literals, problem.starts[1:-1])
        weights = np.where(problem.hard, np.inf, problem.float_weights)
        for clause, weight in zip(clauses, weights, strict=False):
            costs[(bits[np.abs(clause) - 1] != (clause > 0)[:, None]).all(axis=0)] += weight
        return costs, problem.float_weights
    form, spins = problem.ising(), 2 * bits - 1
    for first, second, coupling in zip(form.first, form.second, form.couplings, strict=True):
        costs += coupling * (spins[first] * spins[second])
    return costs + form.fields @ spins, problem.pairs.weights.floats()
