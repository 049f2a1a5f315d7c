"""How long each anneal of a search is: a short pilot, and then ever longer ones."""

from ssmc_jax.problems import Problem

SMALL = 20_000  # terms, below which fixed costs outweigh a short anneal
_GROWTH = 0.75  # doublings of the length from one round of anneals to the next
_PILOT_TERMS, _SHORTEST = 3e7, 12
_PILOT_STEPS = 1000


def size_of(problem: Problem) -> int:
    """The work of one sweep: the terms that it reads, and a few more for each variable."""
    return len(problem.terms.literals) + 4 * problem.variables


def longest(problem: Problem, sweeping: bool) -> int:
    """Beyond this, a fresh start gains more."""
    return min(300 * problem.variables, 2**29) if sweeping else 2**29


def length_of(problem: Problem, sweeping: bool, rounds: float) -> int:
    """In sweeps, or in steps of the other kernels, after so many rounds. The pilot is round 0."""
    first = min(max(problem.variables // 12, _SHORTEST), 64) if sweeping else 24 * problem.variables
    if rounds:
        return int(min(first * 2 ** min(_GROWTH * rounds, 40), longest(problem, sweeping)))
    return min(
        first, max(_SHORTEST, int(_PILOT_TERMS / size_of(problem))) if sweeping else _PILOT_STEPS
    )
