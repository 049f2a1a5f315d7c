"""The paper's step, at nearly the longest time step that is valid."""

from collections.abc import Iterator

import numpy as np
from jax import Array

from ssmc_jax.kernels import Kernel, Step
from ssmc_jax.solver.anneals import TERMS_A_CALL, Anneal, Report, size_of
from ssmc_jax.solver.engine.move import Move
from ssmc_jax.solver.engine.walk import Walk
from ssmc_jax.solver.shapes import KNOTS, Shape, step_shape

FRACTION = 0.9  # the solver wants progress, not accuracy
_WALKERS, _RUNS, _PILOT_STEPS = 16, 8, 1000


class Stepping(Move):
    @staticmethod
    def kernel(knots: Array, first_step: Array, form: str) -> Kernel:
        return Step(fraction=FRACTION)

    def population(self, walkers: int | None, runs: int | None, width: int) -> tuple[int, int]:
        return walkers or _WALKERS, runs or _RUNS

    def lengths(self) -> tuple[int, int, int]:
        return min(24 * self.terms.variables, _PILOT_STEPS), 24 * self.terms.variables, 2**29

    def shape(self) -> Shape:
        return step_shape(self.calibration.scales)

    def anneal(self, walk: Walk, anneal: Anneal, shape: Shape) -> Iterator[Report]:
        shape = shape.per(1 / walk.unit, sweeping=False)
        pace = 1 / np.mean(shape.drive + 2 * shape.cull)  # about a step's, so it ends in time
        knots = np.column_stack([*shape, np.full(KNOTS, anneal.length * pace)])
        reads = max(20, size_of(self.terms) // (4 * self.terms.variables))  # terms, for a walker
        count = max(1, int(TERMS_A_CALL / (reads * walk.walkers)))
        while walk.steps < anneal.length and not walk.done:
            yield walk.call(knots, min(count, anneal.length - walk.steps))


MOVE = Stepping
