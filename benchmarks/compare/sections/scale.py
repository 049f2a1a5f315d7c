"""Large instances.

Random MAX-3-SAT with four clauses a variable, and random graphs in which one vertex has a tenth
of the edges. Each runs in a fresh process with an empty compile cache. The first answer is the
first after some search, timed from before reading, with imports and compiling. A sweep's time is
for one walker, over the next 2 s.
"""

import os
import tempfile
import threading
import time
from collections.abc import Iterator
from typing import Any

import ssmc_jax as ssmc
from benchmarks.compare.contenders import NO_DEATHS, OURS, Row, row_of
from benchmarks.compare.instances import Instance, hub_graph, random_formula
from benchmarks.compare.plots import Plot
from benchmarks.compare.setting import Setting
from benchmarks.compare.tables import Summary, duration, figure, table
from benchmarks.compare.workers import peak_bytes, worker

SIZES = (10**4, 10**5, 10**6)
SECONDS, PATIENCE = 2.0, 40.0

PLOT = Plot("seconds a sweep", lambda row: (row["sweep_seconds"], None, False))


def _watched(instance: Instance, seconds: float, cache: str, options: dict[str, Any]) -> Row:
    os.environ["SSMC_CACHE_DIR"] = cache
    began, stop = time.perf_counter(), threading.Event()
    marks: list[tuple[float, float, int]] = []  # the clock, search time and updates

    def note(solution: Any) -> None:
        if solution.objective is not None and solution.updates > (marks[-1][2] if marks else 0):
            marks.append((time.perf_counter(), solution.seconds.search, int(solution.updates)))
            if marks[-1][1] - marks[0][1] >= seconds:
                stop.set()

    problem = ssmc.read(instance.path)
    options |= {"on_improvement": note, "on_progress": note, "stop": stop}
    solution = ssmc.solve(problem, method="sweep", time_limit=PATIENCE + seconds, **options)
    note(solution)
    if len(marks) < 2:
        raise TimeoutError(f"too little progress to time in {solution.seconds.search:.0f} s")
    (clock, start, before), (_, end, after) = marks[0], marks[-1]
    return {
        "first_seconds": clock - began,
        "compile_seconds": solution.seconds.compile,
        "sweep_seconds": (end - start) * problem.variables / (after - before),
        "peak_bytes": peak_bytes(),
    }


def measure(setting: Setting) -> Iterator[Row]:
    folder, sizes = setting.scratch, (2000, 8000) if setting.quick else SIZES
    for make in (lambda n: random_formula(folder, n // 4, n), lambda n: hub_graph(folder, n)):
        for size in sizes:
            instance = make(size)
            for solver, selection in ((OURS, None), (NO_DEATHS, 0)):
                if solver == OURS or size == sizes[-1]:
                    cache = tempfile.mkdtemp(dir=folder)
                    options = {"threads": setting.cores, "selection": selection}
                    with worker() as process:
                        seconds = SECONDS * setting.scale
                        job = process.submit(_watched, instance, seconds, cache, options)
                        yield row_of(instance, solver, job.result) | {"size": size}


def tables(rows: list[Row]) -> list[str]:
    lines = [
        [
            row["family"],
            f"{row['size']:,}",
            row["solver"],
            *(duration(row[f"{part}_seconds"]) for part in ("first", "compile", "sweep")),
            figure(row["peak_bytes"] / 1e9),
        ]
        for row in rows
    ]
    header = "Family", "Clauses or edges", "Solver", "First answer", "Compile", "A sweep", "Peak GB"
    return [table(header, lines)]


def summary(rows: list[Row]) -> Summary:
    for family in dict.fromkeys(row["family"] for row in rows):
        ours = [row for row in rows if (row["family"], row["solver"]) == (family, OURS)]
        if len(ours) > 1:
            sizes, times = ([row[key] for row in ours] for key in ("size", "sweep_seconds"))
            exponent = ssmc.stats.fit_scaling(sizes, times).exponent.value
            yield f"A sweep's time as a power of the size, {family}", f"{exponent:.2f}"
