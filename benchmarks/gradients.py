"""The variance of the two gradient estimators, the lineage estimate's bias, and a gradient's cost.

    python -m benchmarks.gradients DATA

The first table is of the mean final energy by the last `b`, on a ring of four sites. The second is
of the mean energy by eight values of β, on the sweep, after compiling.
"""

import sys
import timeit
from pathlib import Path

import jax
import numpy as np

import ssmc_jax as ssmc
from benchmarks.tuning import lattice, normals, signs
from ssmc_jax.solver.calibration import energy_scale

RING = np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)
SPACE = ssmc.Graph(RING, [0, 2, 1, 3])
DT, WALKERS_IN_ALL = 0.05, 2**18


def identity(energy):
    return energy


def slope(estimator, walkers, steps):
    """The estimate, its standard error, and its variance from a single run."""
    runs, schedule = WALKERS_IN_ALL // walkers, ssmc.schedules.linear(DT * steps)
    options = {"walkers": walkers, "runs": runs, "dt": DT, "of": "energy", "estimator": estimator}
    estimate = ssmc.gradient_estimate(jax.random.key(0), SPACE, schedule, identity, **options)
    error = float(estimate.gradient_error.b[1])
    return float(estimate.gradient.b[1]), error, error**2 * runs


def many_walkers(steps):
    def mean(last):
        schedule = ssmc.schedules.piecewise_linear([1, 0], jax.numpy.array([0, last]), DT * steps)
        return ssmc.exact.heat(SPACE, schedule) @ SPACE.energies

    return float(jax.grad(mean)(1.0))


def nanoseconds_an_update(problem):
    """Of the mean, and of its gradient: the least of some turns each."""
    space, betas = ssmc.space_of(problem), np.linspace(2, 8, 8) / energy_scale(problem)
    options = {"walkers": 256, "runs": 2, "of": "energy", "kernel": ssmc.kernels.Sweep(sweeps=4)}

    def mean(betas):
        schedule = ssmc.schedules.thermal(betas, 100, selection=0.3)
        return ssmc.expectation(jax.random.key(0), space, schedule, identity, **options)

    both = [jax.jit(function).lower(betas).compile() for function in (mean, jax.grad(mean))]
    turns = [
        [timeit.timeit(lambda f=f: f(betas).block_until_ready(), number=1) for f in both]
        for _ in range(7)
    ]
    return 1e9 * np.min(turns, axis=0) / (400 * 512 * problem.variables)


def costs(data):
    names = "gset/G1", "gset/G11", "gset/G14", "maxsat-random/HG-3SAT-V250-C1000-1.cnf"
    problems = {Path(name).stem: ssmc.read(data / name) for name in names}
    for name, draw in (("3D ±J", signs), ("3D Gaussian", normals)):
        problems[name] = lattice(np.random.default_rng(0), 10, draw)
    print("| Instance | Mean, ns an update | Gradient | Ratio |\n" + "| --- " * 4 + "|")
    for name, problem in problems.items():
        mean, gradient = nanoseconds_an_update(problem)
        print(f"| {name} | {mean:.2f} | {gradient:.2f} | {gradient / mean:.1f} |", flush=True)


def variances():
    print(
        "| Steps | Walkers | Heat equation | Score | Lineage | Score variance | Lineage variance |"
    )
    print("| --- " * 7 + "|")
    for steps in (20, 320):
        limit = many_walkers(steps)
        for walkers in (4, 16, 256):
            both = [slope(name, walkers, steps) for name in ("score", "lineage")]
            means = " | ".join(f"{mean:.3f} ± {error:.3f}" for mean, error, _ in both)
            variances = " | ".join(f"{variance:.2g}" for *_, variance in both)
            print(f"| {steps} | {walkers} | {limit:.3f} | {means} | {variances} |", flush=True)


if __name__ == "__main__":
    variances()
    costs(Path(sys.argv[1]))
