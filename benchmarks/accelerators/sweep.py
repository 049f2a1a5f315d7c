"""The sweep of 8,192 walkers as it is compiled for an absent device.

    python -m benchmarks.accelerators.sweep {gpu,tpu} [DATA]

Without DATA, random instances of the same sizes stand in. The exit status is 1 if a target for
the program is missed; compile times are only shown.
"""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import ssmc_jax as ssmc
from benchmarks.accelerators import reading
from benchmarks.accelerators.absent import BYTES_A_SECOND, branches_of, lowered
from benchmarks.accelerators.programs import paced, simulation, through_jit
from benchmarks.compare.tables import table
from benchmarks.sweeps import lattice
from ssmc_jax.backends import bytes_needed
from ssmc_jax.kernels import Sweep
from tests.instances import random_maxsat

WALKERS, SECONDS_A_LAUNCH = 8192, 3e-6
MOST_LAUNCHES, MOST_BYTES, MOST_TEMPORARY = 4, 8, 100e6


def graph(vertices: int, edges: int) -> ssmc.problems.Problem:
    ends = np.random.default_rng(0).integers(vertices, size=(edges, 2))
    return ssmc.problems.maxcut(np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]]), axis=0).tolist())


def glass(side: int) -> ssmc.problems.Problem:
    return ssmc.problems.ising({}, lattice(side, 3, lambda random, size: random.normal(size=size)))


def instances(
    data: str | None,
) -> Iterator[tuple[str, ssmc.problems.Problem, ssmc.problems.Problem]]:
    """Each with a like one of ten times its size."""
    for name, path, make, sizes in (
        ("G22", "gset/G22", graph, (2000, 19990)),
        ("G55", "gset/G55", graph, (5000, 12498)),
        ("HG-3SAT", "maxsat-random/**/HG-3SAT-V300*", lambda *x: random_maxsat(0, *x), (300, 1200)),
    ):
        own = ssmc.read(min(Path(data).glob(path))) if data else make(*sizes)
        yield name if data else f"like {name}", own, make(*(10 * size for size in sizes))
    yield "14³ glass, real weights", glass(14), glass(30)


def compiled(problem: ssmc.problems.Problem, platform: str) -> tuple[object, float]:
    """With the seconds of tracing and compiling."""
    job, began = simulation(ssmc.space_of(problem), Sweep(), WALKERS), time.perf_counter()
    return lowered(paced(job, runs=1), platform).compile(), time.perf_counter() - began


def work(data: str | None) -> bool:
    lines, met = [], True
    for name, problem, larger in instances(data):
        (program, seconds), later = compiled(problem, "gpu"), compiled(larger, "gpu")[1]
        read, updates = reading.Compiled(text := program.as_text()), WALKERS * problem.variables
        step, turn, faults = (
            read.step(),
            read.turn(),
            (read.waits_in_a_step(), reading.scatters(text)),
        )
        least = step["launches"] * SECONDS_A_LAUNCH + step["bytes"] / BYTES_A_SECOND
        traffic = (f"{step[kind] / updates:.1f}" for kind in ("bytes", "loads"))
        launches = turn["launches"], turn["turns"], step["launches"]
        timing = f"{seconds:.1f} s", f"{later:.1f} s", f"{updates / least / 1e9:.0f}"
        lines.append([name, *faults, *launches, *traffic, *timing])
        met &= not any(faults) and turn["launches"] <= MOST_LAUNCHES
        met &= "real" in name or step["bytes"] <= MOST_BYTES * updates
    header = (
        "Instance, Waits, Scatters, Launches a block, Blocks, Launches a sweep, Bytes an update"
    )
    header += ", With repeated reads, Compile, At 10 × the size, Bound in 10^9 updates a second"
    print(table(header.split(", "), lines), end="\n\n")
    return met


def memory(platform: str, data: str | None) -> bool:
    (name, problem, _), lines, met = next(instances(data)), [], True
    for runs in (1, 512):
        job = simulation(ssmc.space_of(problem), Sweep(), WALKERS // runs)
        for how, call in (("`simulate`", paced), ("an argument of `jit`", through_jit)):
            program = lowered(call(job, runs), platform).compile()
            sizes = program.memory_analysis().temp_size_in_bytes, bytes_needed(program)
            lines.append([f"{runs} × {WALKERS // runs}", how, *(f"{x / 1e6:.0f}" for x in sizes)])
            met &= sizes[0] <= MOST_TEMPORARY
    print(table([f"Runs × walkers of {name}", "As", "Temporary MB", "All MB"], lines))
    return met


def main(platform: str, data: str | None = None) -> int:
    with branches_of(platform):
        return int(not all([platform != "gpu" or work(data), memory(platform, data)]))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
