"""Whether the device at hand keeps the laws and replays a key, and how fast it is: `ssmc bench`."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from ssmc_jax import exact, problems, schedules, stats
from ssmc_jax.backends import on_cpu, space_of
from ssmc_jax.claims.findings import CONFIDENCE, Check, agrees, at_least
from ssmc_jax.ensemble.simulation import simulate
from ssmc_jax.kernels import Step, Sweep
from ssmc_jax.problems import Problem
from ssmc_jax.schedules import Schedule
from ssmc_jax.statistics.results import Result

_SPINS, _WALKERS, _RUNS, _BETA = 8, 128, 128, 0.7
_LEAST_REPLAYED = 0.9  # of runs, on a device that may round an exponential another way


class Speed(NamedTuple):
    work: str
    walkers: int
    updates_a_second: float
    compile_seconds: float
    energies: Check


def checks(seed: int) -> Iterator[Check]:
    key, random = jax.random.key(seed), np.random.default_rng(0)
    pairs = list(itertools.combinations(range(_SPINS), 2))[::2]
    whole = _ising(pairs, random.choice([-1, 1], len(pairs)))
    small = {
        "whole weights": whole,
        "real weights": _ising(pairs, random.normal(size=len(pairs))),
        "clauses": _formula(random, _SPINS, 30),
    }

    def run(problem: Problem, schedule: Schedule, kernel: Step | Sweep) -> Result:
        options = {"walkers": _WALKERS, "runs": _RUNS, "kernel": kernel, "progress": False}
        return simulate(key, space_of(problem), schedule, **options)  # type: ignore[arg-type]

    anneal, sites = schedules.thermal([0, _BETA], 8), np.arange(2**_SPINS)[:, None]
    for name, problem in small.items():
        energies = np.array([*map(problem.objective, sites >> np.arange(_SPINS) & 1)], float)
        log_z = logsumexp(-_BETA * energies)
        kept = run(problem, schedules.thermal([_BETA, _BETA], 200), Sweep())
        mean = energies @ np.exp(-_BETA * energies - log_z)
        yield agrees(f"sweep, {name}: Gibbs's mean energy", _mean(kept.energies), mean)
        log_mass = np.asarray(run(problem, anneal, Sweep()).log_survival, float)
        ratios = np.exp(log_mass - log_z)[:, None] * len(energies)
        yield agrees(f"deaths, {name}: Z over its exact value", _mean(ratios), 1, 2 / _WALKERS)

    space, schedule = space_of(problem), schedules.linear(2.0)
    ends, mean = run(problem, schedule, Step(dt=0.002)), exact.heat(space, schedule) @ energies
    yield agrees("step: the heat equation's mean energy", _mean(ends.energies), mean, 3 / _WALKERS)

    first, again = (run(whole, anneal, Sweep()) for _ in range(2))
    yield agrees("replay: the share of runs that a key repeats", _share_alike(first, again), 1)
    other, least = ("colour", 1) if on_cpu() else ("sequential", _LEAST_REPLAYED)
    with jax.default_device("cpu"):
        alike = _share_alike(first, run(whole, anneal, Sweep(form=other)))
    yield at_least(f"replay: the share that the {other} form repeats on a CPU", alike, least)


def speeds(seed: int, seconds: float) -> Iterator[Speed]:
    random, walkers = np.random.default_rng(0), 256 if on_cpu() else 8192
    places = np.arange(14**3).reshape(14, 14, 14)
    cube = [
        (i, j)
        for k in range(3)
        for i, j in zip(places.flat, np.roll(places, 1, k).flat, strict=True)
    ]
    edges = {tuple(sorted(random.choice(2000, 2, replace=False))) for _ in range(20_000)}
    every, formula = list(itertools.combinations(range(256), 2)), _formula(random, 300, 1200)
    swept = {
        "2,000 spins of degree 20": _ising(sorted(edges), np.ones(len(edges), int)),
        "3D glass, weights of 1": _ising(cube, random.choice([-1, 1], len(cube))),
        "3D glass, real weights": _ising(cube, random.normal(size=len(cube))),
        "3-SAT, 300 variables": formula,
        "256 spins, all pairs": _ising(every, random.normal(size=len(every)) / 16),
    }

    def speed(name: str, problem: Problem, kernel: Step | Sweep, each: int) -> Speed:
        space, sweeping = space_of(problem), isinstance(kernel, Sweep)

        def run(steps: int) -> Result:
            key = jax.random.key(seed)
            ladder = schedules.thermal([0.3, 2], float(steps))
            schedule = ladder if sweeping else schedules.constant(1, 0.001, steps / 4)
            return simulate(key, space, schedule, walkers=walkers, kernel=kernel, progress=False)

        result, steps, spent, compiling = _timed(run, seconds)
        wanted = [float(problem.objective(site)) for site in np.asarray(result.sites[0, :8])]
        rounding = 1e-5 * np.abs(problem.terms.weights).sum()
        check = agrees(f"{name}: energies", np.asarray(result.energies[0, :8]), wanted, rounding)
        return Speed(name, walkers, walkers * each * steps / spent, compiling, check)

    for name, problem in swept.items():
        yield speed(f"sweep, {name}", problem, Sweep(sweeps=10), 10 * problem.variables)
    yield speed("step, 3-SAT, 300 variables", formula, Step(dt=0.25), 1)


def _timed(run: Callable[[int], Result], seconds: float) -> tuple[Result, int, float, float]:
    """The first run to take so long, its steps and its time; and the time of compiling."""
    steps, times = 1, list[float]()
    while True:
        began = time.perf_counter()
        result = jax.block_until_ready(run(steps))
        times.append(time.perf_counter() - began)
        if len(times) > 1 and times[-1] >= seconds:
            return result, steps, times[-1], max(times[0] - times[1], 0)
        steps *= 1 if len(times) == 1 else min(16, max(2, int(1.2 * seconds / times[-1])))


def _ising(pairs: list, weights: np.ndarray) -> Problem:
    couplings = dict(zip(((int(i), int(j)) for i, j in pairs), weights.tolist(), strict=True))
    return problems.ising({}, couplings)


def _formula(random: np.random.Generator, variables: int, count: int) -> Problem:
    chosen = np.array([random.choice(variables, 3, replace=False) + 1 for _ in range(count)])
    clauses = chosen * random.choice([-1, 1], chosen.shape)
    return problems.maxsat(clauses.tolist(), variables=variables)


def _mean(by_run: jax.Array | np.ndarray) -> stats.Estimate:
    return stats.mean(np.asarray(by_run, float).mean(axis=1), confidence=CONFIDENCE)


def _share_alike(one: Result, other: Result) -> float:
    return float((np.asarray(one.sites) == np.asarray(other.sites)).all(axis=(1, 2)).mean())
