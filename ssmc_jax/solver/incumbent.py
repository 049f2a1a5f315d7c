"""The best answer so far, and what is known about it."""

from typing import Any

import numpy as np

from ssmc_jax.problems import MaxSatProblem, Problem
from ssmc_jax.solver import proofs
from ssmc_jax.solver.solution import Status


class Incumbent:
    def __init__(self, problem: Problem, target: Any) -> None:
        self.problem, self._target = problem, target
        self.constrained = isinstance(problem, MaxSatProblem) and bool(problem.hard.any())
        self.proof = proofs.by_inspection(problem)
        self.objective: float | None = None
        self.assignment: np.ndarray | None = None

    def offer(self, bits: np.ndarray, optimal: bool = False) -> bool:
        """Keep the assignment if it is feasible and better, by its exact objective."""
        if self.constrained and not self.problem.is_feasible(bits):
            return False
        objective = self.problem.objective(bits)
        better = self.objective is None or not self._reaches(self.objective, objective)
        if optimal:
            self.proof = proofs.Proof(objective)
        if better:
            self.objective, self.assignment = objective, bits
        return better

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
