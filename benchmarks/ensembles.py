"""Memory, linearity and device scaling of `ssmc_jax.sample`, and each kernel's throughput.

    python benchmarks/ensembles.py [--runs 1000000] [--quick]

It uses JAX's default back end, so the same command gives a GPU's tables. Each row comes from a
fresh process, and a CPU device gets one core. The targets: ten times the runs in at most 1.2 times
the peak memory and within 10% of ten times the time, and two devices at least 1.7 times one. The
exit status is 1 if one is missed.
"""

import argparse
import multiprocessing
import os
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

MOST_MEMORY_GROWTH = 1.2
MOST_TIME_ERROR = 0.1
LEAST_SPEED_UP = 1.7
KERNELS = ("lazy", "gww", "step", "birth-death", "fleming-viot", "sweep")


def cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def hardware() -> tuple[str, int, str]:
    import jax

    platform = jax.default_backend()
    count = len(cores()) if platform == "cpu" else jax.device_count()
    return platform, count, f"JAX {jax.__version__}, {count} × {jax.devices()[0].device_kind}"


def job(kernel: str):
    """One run of 16 walkers, and what is kept of it."""
    import numpy as np

    import ssmc_jax as ssmc

    if kernel in ssmc.trees.METHODS:
        run = ssmc.trees.Search(ssmc.trees.waterfall(16), kernel, walkers=16)
        return run, {"p": ssmc.reducers.successes("reached"), "site": ssmc.reducers.mean("site")}
    random = np.random.default_rng(0)
    clauses = [(random.choice(100, 3, False) + 1) * random.choice([-1, 1], 3) for _ in range(420)]
    space = ssmc.space_of(ssmc.problems.maxsat(np.array(clauses).tolist()))
    schedule = ssmc.schedules.thermal([0, 4], 20) if kernel == "sweep" else ssmc.schedules.linear(4)
    run = ssmc.Simulation(space, schedule, walkers=16, kernel=kernel)
    return run, {"best": ssmc.reducers.mean("best_energy")}


def measure(platform: str, devices: int, kernel: str, limits: dict) -> dict:
    if platform == "cpu" and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores()[:devices])  # before JAX starts its threads
    import jax

    import ssmc_jax as ssmc

    if platform == "cpu":
        jax.config.update("jax_num_cpu_devices", devices)
    used = jax.devices()[:devices]
    found = ssmc.sample(jax.random.key(0), *job(kernel), devices=used, progress=False, **limits)
    host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "runs": found.runs,
        "seconds": found.seconds,
        "compile": found.compile_seconds,
        "host": host / (2**20 if sys.platform == "darwin" else 2**10),
        "device": (used[0].memory_stats() or {}).get("peak_bytes_in_use", 0) / 2**20,
    }


def fresh(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def report(platform: str, devices: int, kernel: str, **limits) -> dict:
    row = fresh(measure, platform, devices, kernel, limits)
    on_device = f" + {row['device']:.0f} on the device" if row["device"] else ""
    print(
        f"| {kernel} | {devices} | {row['runs']:,} | {row['compile']:.1f} | {row['seconds']:.2f} "
        f"| {row['runs'] / row['seconds']:,.0f} | {row['host']:.0f}{on_device} |",
        flush=True,
    )
    return row


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=10**6, help="the smaller of the two sizes")
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the runs, one kernel")
    options = parser.parse_args()
    runs = max(1, options.runs // 50) if options.quick else options.runs
    platform, available, description = fresh(hardware)
    print(f"{description}\n")
    print("| Kernel | Devices | Runs | Compile, s | Runs, s | Runs a second | Peak memory, MiB |")
    print("| --- " * 7 + "|")
    # Short jobs on both sides of the long one, since a machine's speed drifts.
    sizes = [runs] * 3 + [10 * runs] + [runs] * 3
    small = [report(platform, 1, KERNELS[0], runs=count) for count in sizes]
    large = small.pop(3)
    memory = max(large[place] / small[0][place] for place in ("host", "device") if large[place])
    time = large["seconds"] * len(small) / sum(row["seconds"] for row in small)
    verdicts = {
        f"Ten times the runs: {memory:.2f} × the peak memory": memory <= MOST_MEMORY_GROWTH,
        f"Ten times the runs: {time:.2f} × the time": abs(time / 10 - 1) <= MOST_TIME_ERROR,
    }
    if available > 1:
        gain = large["seconds"] / report(platform, 2, KERNELS[0], runs=10 * runs)["seconds"]
        verdicts[f"Two devices: {gain:.2f} × the speed of one"] = gain >= LEAST_SPEED_UP
    if available > 2:
        report(platform, available, KERNELS[0], runs=10 * runs)
    for kernel in () if options.quick else KERNELS[1:]:
        report(platform, 1, kernel, time_limit=3)
    print()
    for words, met in verdicts.items():
        print(f"{words} ({'met' if met else 'MISSED'})")
    if available == 1:
        print("Two devices: not measured, as there is only one")
    return 0 if all(verdicts.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
