"""Cheap proofs that an answer is optimal, or that there is none."""

from typing import NamedTuple

import numpy as np

from ssmc_jax.problems import MaxSatProblem, Problem

_MOST_ENUMERATED = 2**23  # assignments times terms
_MOST_CLOSE_CALLS = 512


class Proof(NamedTuple):
    optimum: float | None = None
    infeasible: bool = False


def every_term_is_best(problem: Problem, assignment: np.ndarray) -> bool:
    """Whether no term, taken alone, could add less to the cost of this feasible assignment."""
    if isinstance(problem, MaxSatProblem):
        wanted = np.where(np.diff(problem.starts) > 0, problem._weights.signs(), 0)
        return not np.where(problem.falsified(assignment), wanted > 0, wanted < 0).any()
    first, second, weights = problem._terms
    values = np.append(assignment if problem.kind != "ising" else 2 * assignment - 1, np.int8(1))
    left, right = values.take(first), values.take(second)
    high = (left ^ right if problem.kind == "maxcut" else left * right) > 0
    wanted = weights.signs() * (1 if problem.sense == "max" else -1) > 0
    return bool(((high == wanted) | (first == problem.variables)).all())


def by_inspection(problem: Problem) -> Proof:
    """What an empty hard clause, or trying every assignment of a tiny problem, shows."""
    if isinstance(problem, MaxSatProblem):
        if (np.diff(problem.starts)[problem.hard] == 0).any():
            return Proof(infeasible=True)
        terms = len(problem.literals)
    else:
        terms = len(problem._terms.first)
    if (
        problem.variables > 20
        or (terms + problem.variables) << problem.variables > _MOST_ENUMERATED
    ):
        return Proof()
    numbers = np.arange(2**problem.variables)
    bits = ((numbers >> np.arange(problem.variables)[:, None]) & 1).astype(np.int8)
    costs, weights = _all_costs(problem, bits)
    if np.isinf(costs).all():
        return Proof(infeasible=True)
    # Floats pick the candidates; the exact objective decides between them.
    close = np.flatnonzero(costs <= costs.min() + 1e-11 * np.abs(weights).sum())
    if np.abs(weights).sum() < 1e9 and not (4 * weights % 1).any() and _is_whole(problem, bits):
        close = close[:1]
    if not 0 < len(close) <= _MOST_CLOSE_CALLS:
        return Proof()
    best = min if problem.sense == "min" else max
    return Proof(best(problem.objective(bits[:, number]) for number in close))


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
    return costs + form.fields @ spins, problem._terms.weights.floats()
