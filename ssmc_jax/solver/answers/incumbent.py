"""The best answer so far, and what is known about it."""

import math
from collections.abc import Callable
from decimal import Decimal

import numpy as np

from ssmc_jax.problems import Problem
from ssmc_jax.solver.anneals import Report
from ssmc_jax.solver.answers import proofs
from ssmc_jax.solver.answers.crossover import merge_all
from ssmc_jax.solver.answers.descent import Descent, Minimum
from ssmc_jax.solver.solution import Status

_ROUNDING = 1e-5  # relative: single precision cannot rank energies that are closer


class Incumbent:
    """It holds local minima only, so no single flip improves an answer."""

    def __init__(self, problem: Problem, target: float | Decimal | None) -> None:
        self.problem, self._target, self.descend = problem, target, Descent(problem)
        self.constrained = bool(problem.terms.hard.any() or problem.terms.impossible)
        self.proof = proofs.by_inspection(problem)
        self.objective: float | None = None
        self.assignment: np.ndarray | None = None
        self.listeners: list[Callable[[Minimum], object]] = []  # told of each better answer
        self.updates = self.deaths = 0
        self._lowest_energy, self._tried_zeros = math.inf, False
        self._scored: tuple[bytes | None, float | None] = None, None

    def offer(self, bits: np.ndarray) -> bool:
        """Keeps the minimum below the assignment, if it is feasible and better."""
        minimum = self.descend(bits)
        if (objective := self._improvement(minimum.bits)) is None:
            return False
        self.objective, self.assignment = objective, minimum.bits
        for listener in self.listeners:
            listener(minimum)
        return True

    def take(self, report: Report) -> np.ndarray | None:
        """Gives the minimum below the report's site, if that was better or ended an anneal."""
        self.updates, self.deaths = self.updates + report.updates, self.deaths + report.deaths
        if report.merged and self.assignment is not None:
            self.offer(merge_all(self.problem.terms, report.bits, [self.assignment])[0])
        # With hard clauses, energies include penalties that differ between anneals.
        slack = _ROUNDING * abs(report.energy)
        is_low = self.constrained or report.energy <= self._lowest_energy + slack
        self._lowest_energy = min(self._lowest_energy, report.energy)
        if worthy := is_low and (report.last or self._improvement(report.bits) is not None):
            self.offer(report.bits)
        if report.last:
            self.take_enumerated()
        return self.descend(report.bits).bits if worthy else None

    def take_enumerated(self) -> None:
        """Enumeration tells apart weights that the search cannot."""
        if self.proof.assignment is not None and self.status != "optimal":
            self.offer(self.proof.assignment)

    def try_the_unfrustrated(self) -> None:
        if (bits := proofs.unfrustrated(self.problem.terms)) is not None:
            self.offer(bits)

    def make_sure_of_an_answer(self) -> None:
        """A descent from all zeros gives something to stop with."""
        if self.assignment is None and not self._tried_zeros:
            self.offer(np.zeros(self.problem.variables, np.int8))
            self._tried_zeros = True

    @property
    def status(self) -> Status:
        if self.objective is None:
            return "infeasible" if self.proof.infeasible else "unknown"
        return "optimal" if self.objective == self.proof.bound else "feasible"

    @property
    def is_enough(self) -> bool:
        if self.objective is None or self.status == "optimal":
            return self.status != "unknown"
        return self._target is not None and self._reaches(self.objective, self._target)

    def _improvement(self, bits: np.ndarray) -> float | None:
        """The exact objective, if the assignment is feasible and better."""
        if (name := bits.tobytes()) != self._scored[0]:  # a descent often leaves a site as it is
            feasible = not self.constrained or self.problem.is_feasible(bits)
            self._scored = name, self.problem.objective(bits) if feasible else None
        if (objective := self._scored[1]) is None or self.objective is None:
            return objective
        return None if self._reaches(self.objective, objective) else objective

    def _reaches(self, objective: float, goal: float | Decimal) -> bool:
        return bool(objective <= goal if self.problem.sense == "min" else objective >= goal)
