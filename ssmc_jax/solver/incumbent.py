"""The best answer so far, and what is known about it."""

from typing import Any

import numpy as np

from ssmc_jax.problems import Problem
from ssmc_jax.solver import proofs
from ssmc_jax.solver.descent import Minimum
from ssmc_jax.solver.solution import Status


class Incumbent:
    """It holds local minima only, so no single flip improves an answer."""

    def __init__(self, problem: Problem, target: Any) -> None:
        self.problem, self._target = problem, target
        self.constrained = bool(problem.terms.hard.any() or problem.terms.impossible)
        self.proof = proofs.by_inspection(problem)
        self.objective: float | None = None
        self.assignment: np.ndarray | None = None
        self._scored: tuple[bytes | None, float | None] = None, None

    def keep_if_better(self, minimum: Minimum) -> bool:
        if (objective := self.improvement(minimum.bits)) is not None:
            self.objective, self.assignment = objective, minimum.bits
        return objective is not None

    def improvement(self, bits: np.ndarray) -> float | None:
        """The exact objective, if the assignment is feasible and better."""
        if (name := bits.tobytes()) != self._scored[0]:  # a descent often leaves a site as it is
            feasible = not self.constrained or self.problem.is_feasible(bits)
            self._scored = name, self.problem.objective(bits) if feasible else None
        if (objective := self._scored[1]) is None or self.objective is None:
            return objective
        return None if self._reaches(self.objective, objective) else objective

    @property
    def status(self) -> Status:
        if self.objective is None:
            return "infeasible" if self.proof.infeasible else "unknown"
        return "optimal" if self.objective == self.proof.bound else "feasible"

    @property
    def is_enough(self) -> bool:
        if self.status != "feasible":
            return self.status != "unknown"
        return self._target is not None and self._reaches(self.objective, self._target)

    def _reaches(self, objective: Any, goal: Any) -> bool:
        return bool(objective <= goal if self.problem.sense == "min" else objective >= goal)
