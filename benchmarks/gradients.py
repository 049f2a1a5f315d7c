"""The variance of the two gradient estimators, and the lineage estimate's bias.

    python benchmarks/gradients.py

The gradient is that of the mean final energy by the last `b`, on a ring of four sites.
"""

import jax
import numpy as np

import ssmc_jax as ssmc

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


def main():
    print(
        "| Steps | Walkers | Heat equation | Score | Lineage | Score variance | Lineage variance |"
    )
    print("| --- " * 7 + "|")
    for steps in (20, 80, 320):
        limit = many_walkers(steps)
        for walkers in (4, 16, 64, 256):
            both = [slope(name, walkers, steps) for name in ("score", "lineage")]
            means = " | ".join(f"{mean:.3f} ± {error:.3f}" for mean, error, _ in both)
            variances = " | ".join(f"{variance:.2g}" for *_, variance in both)
            print(f"| {steps} | {walkers} | {limit:.3f} | {means} | {variances} |", flush=True)


if __name__ == "__main__":
    main()
