"""The grids that `ssmc sample` runs: what to build, along which axes, and what to keep."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

from ssmc_jax import reducers, schedules, stats, trees
from ssmc_jax.backends import space_of
from ssmc_jax.core.errors import InputError
from ssmc_jax.ensemble.simulation import Simulation
from ssmc_jax.problems import MaxSatProblem, Problem
from ssmc_jax.solver.calibration import energy_scale
from ssmc_jax.statistics.reducers.tables import Rows

_WALKERS, _DEPTH = 64, 16
_SWEEPS, _LAST_BETA = 100.0, 10.0
_FLIPS_PER_VARIABLE, _LAST_B = 10.0, 1.0
_ROUNDING = 1e-12  # of a sum of doubles, relative to the objective's size


class Study(NamedTuple):
    build: Callable[..., Any]
    axes: dict[str, list[Any]]
    reducers: dict[str, reducers.Reducer]


def of_tree(arguments: argparse.Namespace) -> Study:
    def build(tree: str, method: str, depth: int, walkers: int) -> trees.Search:
        return trees.Search(getattr(trees, tree)(depth), method, walkers=walkers)

    axes = {
        "tree": [arguments.tree],
        "method": arguments.method or ["lazy"],
        "depth": arguments.depth or [_DEPTH],
        "walkers": arguments.walkers or [_WALKERS],
    }
    return Study(build, axes, {"success": reducers.successes("reached")})


def of_file(arguments: argparse.Namespace, problem: Problem) -> Study:
    methods = arguments.method or ["sweep"]
    if arguments.selection and methods != ["sweep"]:
        raise InputError("--selection is for the sweep alone")
    space, scale = space_of(problem), energy_scale(problem)

    def build(
        method: str,
        walkers: int,
        duration: float | None = None,
        strength: float | None = None,
        selection: float = 1.0,
        dt: float | None = None,
    ) -> Simulation:
        sweeping = method == "sweep"
        if duration is None:
            duration = _SWEEPS if sweeping else _FLIPS_PER_VARIABLE * problem.variables
        if strength is None:
            strength = _LAST_BETA if sweeping else _LAST_B
        if sweeping:
            schedule = schedules.thermal([0, strength / scale], duration, selection=selection)
        else:
            schedule = schedules.piecewise_linear([1, 0], [0, strength / scale], duration)
        return Simulation(space, schedule, walkers=walkers, kernel=method, dt=dt)

    axes = {"method": methods, "walkers": arguments.walkers or [_WALKERS]}
    for name in ("duration", "strength", "selection", "dt"):
        if values := getattr(arguments, name):
            axes[name] = values
    sign, kept = 1 if problem.sense == "min" else -1, {}
    if arguments.target is not None:
        level = sign * arguments.target
        if isinstance(problem, MaxSatProblem) and problem.hard.any():
            level = min(level, abs(problem.float_weights).sum())  # any more breaks a hard clause
        level += _ROUNDING * max(abs(level), scale * problem.variables)
        kept["success"] = reducers.successes(lambda result: result.best_energy <= level)
    kept["objective"] = reducers.mean(lambda result: sign * result.best_energy)
    return Study(build, axes, kept)


def with_runs_to_solution(rows: Rows, confidence: float, anytime: bool) -> Rows:
    """The rows, with the number of runs that succeeds at least once 99 times in 100."""
    method = "anytime" if anytime else "exact"
    for row in rows:
        if "success" in row:
            counts = row["success_count"], row["runs"]
            needed = stats.time_to_solution(*counts, confidence=confidence, method=method)
            row.update(zip(("runs_99", "runs_99_low", "runs_99_high"), needed, strict=True))
    return rows
