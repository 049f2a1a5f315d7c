"""A solver's answer as text, so that printing it needs neither NumPy nor JAX."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from ssmc_jax.problems import Problem
    from ssmc_jax.solver import Solution


class Outcome(NamedTuple):
    """The defaults describe a search that was stopped before its first answer."""

    status: str = "unknown"
    objective: str | None = None
    assignment: str | None = None
    updates: int = 0
    read: float = 0.0
    compile: float = 0.0
    search: float = 0.0
    notes: tuple[str, ...] = ()


def outcome_of(solution: "Solution") -> Outcome:
    from ssmc_jax.problems import format_objective

    objective, bits = solution.objective, solution.assignment
    value = None if objective is None else format_objective(objective)
    digits = None if bits is None else (bits.astype("u1") + ord("0")).tobytes().decode()
    updates, seconds = int(solution.updates), solution.seconds
    return Outcome(solution.status, value, digits, updates, *seconds, solution.notes)


def meaning_of_objective(problem: "Problem") -> str:
    kind = getattr(problem, "kind", "maxsat")
    quantity = {"maxsat": "falsified soft weight", "maxcut": "cut weight"}.get(kind, "energy")
    return f"{quantity}, to be {problem.sense}imised"
