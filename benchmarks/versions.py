"""Speed under several Pythons, each with its own JAX, measured in turn on one core.

    python benchmarks/versions.py REFERENCE_PYTHON OTHER_PYTHON...

The exit status is 1 if another keeps less than 0.8 of the reference's speed, as a geometric mean.
"""

import json
import os
import subprocess
import sys
import time
from statistics import geometric_mean

ROUNDS, LEAST_SHARE = 2, 0.8


def rates() -> dict[str, float]:
    """Updates a second of each inner loop."""
    import jax
    import numpy as np

    import ssmc_jax as ssmc

    random = np.random.default_rng(0)
    edges = random.integers(2000, size=(10_000, 2))
    clauses = (random.integers(1, 301, (1500, 3)) * random.choice([-1, 1], (1500, 3))).tolist()
    real = [
        (*edge, weight)
        for edge, weight in zip(edges.tolist(), random.normal(size=len(edges)), strict=True)
    ]
    searches = {
        "bit-sliced sweep": (ssmc.problems.maxcut(edges.tolist()), "sweep"),
        "real weights": (ssmc.problems.maxcut(real), "sweep"),
        "dense": (ssmc.problems.ising(None, np.triu(random.normal(size=(500, 500)), 1)), "sweep"),
        "step": (ssmc.problems.maxsat(clauses), "step"),
    }
    found = {}
    for name, (problem, method) in searches.items():
        best = ssmc.solve(problem, method=method, time_limit=1, threads=1)
        found[name] = best.updates / best.seconds.search
    for _ in range(2):  # the first compiles
        began = time.perf_counter()
        ssmc.trees.search(jax.random.key(0), ssmc.trees.waterfall(32), runs=20_000, progress=False)
    return found | {
        "lazy search": 32 * 64 * 20_000 / (time.perf_counter() - began),
        "jax": jax.__version__,
    }


def main(pythons: list[str]) -> int:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    rounds = [
        [json.loads(subprocess.check_output([python, __file__])) for python in pythons]
        for _ in range(ROUNDS)
    ]
    best = [
        {name: max(run[name] for run in runs) for name in runs[0]}
        for runs in zip(*rounds, strict=True)
    ]
    reference, slow = best[0], False
    for each in best[1:]:
        shares = {name: each[name] / reference[name] for name in each if name != "jax"}
        listed = ", ".join(f"{name} {share:.2f}" for name, share in shares.items())
        mean = geometric_mean(shares.values())
        print(f"JAX {each['jax']} ÷ JAX {reference['jax']}: {mean:.2f} ({listed})")
        slow |= mean < LEAST_SHARE
    return int(slow)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        print(json.dumps(rates()))
    else:
        sys.exit(main(sys.argv[1:]))
