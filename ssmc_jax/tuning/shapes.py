"""Tuning in the solver's terms: problems in, and a shape for `solve(schedule=...)` out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from ssmc_jax import schedules
from ssmc_jax.backends import space_of
from ssmc_jax.kernels import Step
from ssmc_jax.problems import MaxSatProblem, Problem
from ssmc_jax.schedules.shapes import Thermal
from ssmc_jax.solver.calibration import energy_scale, hard_penalties
from ssmc_jax.solver.shapes import default_schedule
from ssmc_jax.spaces import Space
from ssmc_jax.tuning.descent import Tuned, tune


def tune_shape(
    key: Array,
    problems: Sequence[Problem],
    start: schedules.Schedule | None = None,
    *,
    method: str = "sweep",
    sweeps: int,
    knots: int,
    target: Sequence[float] | None = None,
    gradient: str = "perturbed",
    **options: Any,
) -> Tuned:
    """`tune` on anneals that offer each bit about `sweeps` flips. Targets are objectives."""
    if not all(problem.variables for problem in problems):
        raise ValueError("a problem has no variables, so there is nothing to tune")
    if target is not None and len(target) not in (1, len(problems)):
        raise ValueError(f"give one target, or one for each of the {len(problems)} problems")
    if start is not None and (start.stages or isinstance(start, Thermal) != (method == "sweep")):
        raise ValueError("the sweep begins at a thermal schedule, and the step at a and b")
    kernel: Any
    if method == "sweep":
        start = (start or default_schedule(problems[0])).replace(duration=float(sweeps))
        family, kernel = schedules.family(start, knots), "sweep"
    else:
        if gradient in ("score", "lineage"):
            raise ValueError(f"the solver's step adapts its Δt, which has no {gradient} gradient")
        family = schedules.family(_step_start(problems, start, sweeps), knots, fixed_cost="moves")
        kernel = Step(fraction=0.9)
    signs = np.array([-1 if problem.sense == "max" else 1 for problem in problems])
    return tune(
        key,
        [_space(problem) for problem in problems],
        family,
        objective="energy" if target is None else "success",
        target=None if target is None else signs * target,
        best=gradient in ("perturbed", "score"),  # the solver keeps the best it ever saw
        gradient=gradient,
        kernel=kernel,
        energy_scale=[energy_scale(problem) for problem in problems],
        **options,
    )


def _step_start(
    problems: Sequence[Problem], start: schedules.Schedule | None, sweeps: int
) -> schedules.Schedule:
    duration = sweeps * np.mean([problem.variables for problem in problems])
    return (start or default_schedule(problems[0], "step")).replace(duration=duration)


def _space(problem: Problem) -> Space:
    if isinstance(problem, MaxSatProblem) and problem.hard.any():
        return space_of(problem, hard_weight=max(hard_penalties(problem.terms)))
    return space_of(problem)
