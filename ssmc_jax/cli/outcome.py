"""A solver's answer as text, so that printing it needs neither NumPy nor JAX."""

from typing import TYPE_CHECKING, Any, NamedTuple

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


class About(NamedTuple):
    """How a problem was read."""

    meaning: str = ""  # of its objective
    format: str | None = None
    sense: str | None = None
    labels: tuple[Any, ...] | None = None
    spins: bool = False

    def labelled(self, assignment: str | None) -> dict[str, int] | None:
        if self.labels is None or assignment is None:
            return None
        names = list(map(str, self.labels))
        if len(set(names)) < len(names):  # as 1 and "1"
            names = list(map(repr, self.labels))
        values = {"0": -1 if self.spins else 0, "1": 1}
        return dict(zip(names, map(values.__getitem__, assignment), strict=True))


def about(problem: "Problem") -> About:
    kind = getattr(problem, "kind", "maxsat")
    quantity = {"maxsat": "falsified soft weight", "maxcut": "cut weight"}.get(kind, "energy")
    meaning, format = f"{quantity}, to be {problem.sense}imised", getattr(problem, "format", None)
    return About(meaning, format, problem.sense, problem.labels, kind == "ising")
