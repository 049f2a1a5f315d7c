"""Temperatures and penalties, from an instance's structure alone. NumPy only."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ssmc_jax.problems import MaxSatProblem, Problem

if TYPE_CHECKING:
    from ssmc_jax.schedules import Schedule

KNOTS = 65
SMALL = 20_000  # terms, below which fixed costs outweigh a short anneal
_PROGRESS = np.linspace(0, 1, KNOTS)
_PAIR_BETAS, _CLAUSE_BETAS = (2.3, 6.5), (3.5, 9.0)  # first and last, times the energy scale
_QUENCH_FROM, _QUENCH = 0.9, 3.0
_SELECTION, _LOCAL_SELECTION = 0.3, 0.01
_FINE_WEIGHTS = 4.5  # the fine scale is at most this many light clauses
_HOPS, _LOCAL_SHARE = 6, 1 / 8
_STEP_DRIVE = (2.5, 0.35)  # a / b at the start and at the end, over the energy scale


class Scales(NamedTuple):
    """What a flip changes the energy by, as a root mean square at a random point."""

    typical: float
    fine: float  # for the variables that matter least


class Shape(NamedTuple):
    """A schedule's values at `KNOTS` even times: β and selection for the sweep, else a and b."""

    drive: np.ndarray
    cull: np.ndarray


def size_of(problem: Problem) -> int:
    """The work of one sweep: the terms that it reads, and a few more for each variable."""
    if isinstance(problem, MaxSatProblem):
        return len(problem.literals) + 4 * problem.variables
    return 2 * len(problem._terms.first) + 4 * problem.variables


def soft_weights(problem: MaxSatProblem) -> np.ndarray:
    """Without empty clauses, whose constant cost would only use up precision."""
    return np.where(problem.starts[1:] > problem.starts[:-1], problem.float_weights, 0)


def scales(problem: Problem, weights: np.ndarray | None = None) -> Scales:
    """`weights` stands in for a MaxSAT problem's soft weights."""
    lightest = np.inf
    if isinstance(problem, MaxSatProblem):
        weights, lengths = (
            soft_weights(problem) if weights is None else weights,
            np.diff(problem.starts),
        )
        largest = np.abs(weights).max(initial=0) or 1.0
        squares = ((weights / largest) ** 2 * np.exp2(1.0 - np.minimum(lengths, 12))).repeat(
            lengths
        )
        squares = np.bincount(np.abs(problem.literals), squares)
        if len(used := np.abs(weights[weights != 0])):  # good answers give up the light clauses
            lightest = np.partition(used, len(used) // 50)[len(used) // 50]
    else:
        form = problem.ising()
        largest = (
            max(np.abs(form.couplings).max(initial=0), np.abs(form.fields).max(initial=0)) or 1
        )
        squares, pairs = (2 * form.fields / largest) ** 2, (2 * form.couplings / largest) ** 2
        for ends in (form.first, form.second):
            squares += np.bincount(ends, pairs, problem.variables)
    squares = np.sort(squares[squares > 0])
    if not len(squares):
        return Scales(1.0, 1.0)
    typical, fine = largest * np.sqrt([squares.mean(), squares[len(squares) // 10]])
    return Scales(
        float(typical),
        float(min(typical, max(min(fine, _FINE_WEIGHTS * lightest), 1e-12 * typical))),
    )


def energy_scale(problem: Problem) -> float:
    """The unit of energy in which a schedule given to the solver is read."""
    return scales(problem).typical


def is_local(problem: Problem) -> bool:
    """Whether a few hops reach little of the graph, as on a lattice.

    Its regions are then almost separate problems. Merging walkers region by region gains more
    than selecting whole ones, and needs them to stay unlike.
    """
    if isinstance(problem, MaxSatProblem) or not len((form := problem.ising()).first):
        return False
    reached = np.zeros(problem.variables, bool)
    reached[form.first[len(form.first) // 2]] = True
    for _ in range(_HOPS):
        touched = np.flatnonzero(reached[form.first] | reached[form.second])
        reached[form.first[touched]] = reached[form.second[touched]] = True
        if reached.mean() > _LOCAL_SHARE:
            return False
    return True


def sweep_shape(problem: Problem, typical: float, fine: float) -> Shape:
    """From the glass transition of the stiff variables until the softest freeze; then a quench."""
    first, last = _CLAUSE_BETAS if isinstance(problem, MaxSatProblem) else _PAIR_BETAS
    first, last = first / typical, last / fine
    betas = first * (last / first) ** np.minimum(_PROGRESS / _QUENCH_FROM, 1)
    betas *= _QUENCH ** np.maximum((_PROGRESS - _QUENCH_FROM) / (1 - _QUENCH_FROM), 0)
    return Shape(betas, np.full(KNOTS, _LOCAL_SELECTION if is_local(problem) else _SELECTION))


def step_shape(typical: float, fine: float) -> Shape:
    culls = np.geomspace(1 / (_STEP_DRIVE[0] * typical), 1 / (_STEP_DRIVE[1] * fine), KNOTS)
    return Shape(np.ones(KNOTS), culls)


def default_schedule(problem: Problem) -> "Schedule":
    """The sweep's default, in units of `energy_scale`."""
    from ssmc_jax.schedules import thermal

    typical, fine = scales(problem)
    betas, selection = sweep_shape(problem, 1.0, fine / typical)
    return thermal(betas, 1.0, selection=selection)


def anneal_lengths(variables: int, sweeping: bool) -> tuple[int, int]:
    """Those of the first anneal and of the longest. Beyond that, a fresh start gains more."""
    if not sweeping:
        return min(24 * variables, 2**29), 2**29
    return min(max(variables // 12, 12), 64), min(300 * variables, 2**29)


def hard_weights(problem: MaxSatProblem) -> list[float]:
    """Penalties for a hard clause, which anneals take in turn.

    A low one lets walkers cross between feasible regions; a high one makes sure they end in one.
    """
    soft = np.abs(soft_weights(problem))
    at_stake = np.bincount(np.abs(problem.literals), soft.repeat(np.diff(problem.starts)))
    largest, most = soft.max(initial=0) or 1.0, at_stake.max(initial=0) or 1.0
    return [1.1 * largest, 2 * most, 1.5 * largest, 8 * most]
