"""The paper's step on MAX-3-SAT.

`ssmc.simulate` against a scalar Numba loop of the same step, on one core each: many runs of 16
walkers, with the longest Δt, `b = 1` and `a` from 0.6 to 0.2. An update is one walker in one
step, and the time is the least of three. Mean final energies, with 95% intervals, show that both
follow one law.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import ssmc_jax as ssmc
from benchmarks.compare.contenders import OURS, Row, row_of
from benchmarks.compare.instances import Instance, problem_of
from benchmarks.compare.setting import Setting
from benchmarks.compare.tables import figure, table
from benchmarks.compare.workers import worker

FORMULAS = ("s3v110c700-1", "s3v110c1100-1", "s3v70c1000-1", "s3v70c1500-1")
SCALAR = "Numba SSMC"
WALKERS, RUNS, DRIVE = 16, 512, (0.6, 0.2)
DURATION = 400.0  # long enough that the rates alone limit Δt


def _timed(run: Callable[[], tuple[Any, Any]]) -> Row:
    times = []
    for _ in range(4):  # the first compiles
        began = time.perf_counter()
        steps, energies = map(np.asarray, run())
        times.append(time.perf_counter() - began)
    energy = list(ssmc.stats.mean(energies))
    return {"seconds": min(times[1:]), "updates": WALKERS * int(steps.sum()), "energy": energy}


def _ours(instance: Instance, runs: int) -> Row:
    import jax

    space, key = ssmc.space_of(problem_of(instance.path)), jax.random.key(0)
    schedule = ssmc.schedules.piecewise_linear(DRIVE, 1.0, DURATION)
    kernel = ssmc.kernels.Step(fraction=1.0)

    def run() -> tuple[Any, Any]:
        result = ssmc.simulate(key, space, schedule, walkers=WALKERS, runs=runs, kernel=kernel)
        return result.steps, np.asarray(result.energies).mean(axis=1)

    return _timed(run)


def _scalar(instance: Instance, runs: int) -> Row:
    from benchmarks.compare import scalar

    lists = scalar.occurrence_lists(problem_of(instance.path))
    return _timed(lambda: scalar.step_runs(*lists, DRIVE, DURATION, WALKERS, runs, 1)[:2])


def measure(setting: Setting) -> Iterator[Row]:
    runs = max(64, round(RUNS * setting.scale))
    with worker(cores=1) as process:
        for instance in setting.instances("s3", names=FORMULAS):
            for solver, job in ((OURS, _ours), (SCALAR, _scalar)):
                yield row_of(instance, solver, process.submit(job, instance, runs).result)


def _nanoseconds(row: Row) -> float:
    return 1e9 * row["seconds"] / row["updates"]


def tables(rows: list[Row]) -> list[str]:
    lines = [
        [
            *(row[key] for key in ("instance", "half", "solver")),
            figure(_nanoseconds(row)),
            ssmc.stats.Estimate(*row["energy"]),
        ]
        for row in rows
    ]
    return [table(["Instance", "Half", "Solver", "ns an update", "Mean final energy"], lines)]
