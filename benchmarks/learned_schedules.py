"""Learned schedules for the paper's step against the usual one, and against a grid search.

    python benchmarks/learned_schedules.py DATA [--cases spike step] [--quick] [--out DIR]

DATA holds index.csv and the instances. Each search gets the same number of evaluations, and every
score comes from fresh keys and instances that no search saw. The figures count work, not seconds.
The exit status is 1 if a target is missed.
"""

import argparse
import csv
import itertools
import math
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import ssmc_jax as ssmc
from ssmc_jax import exact, landscapes, schedules

KNOTS = 9
TUNING, SEARCHING, PILOT, SCORING = jax.random.split(jax.random.key(0), 4)


def instances(data: Path, prefix: str) -> dict:
    """Each problem whose path starts so, with its reference value."""
    with open(data / "index.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["file"].startswith(prefix)]
    return {Path(r["file"]).stem: (ssmc.read(data / r["file"]), int(r["value"])) for r in rows}


def grid_search(shape, firsts, seconds, loss):
    pair = min(itertools.product(firsts, seconds), key=lambda pair: loss(shape(*pair)))
    print(f"grid's choice: {pair[0]:.3g}, {pair[1]:.3g}", flush=True)
    return shape(*pair)


def per_optimum(updates: int, optima: int) -> float:
    return updates / optima if optima else math.inf


def print_table(columns: list[str], rows: dict) -> None:
    print(f"| {' | '.join(columns)} |\n|{' --- |' * len(columns)}")
    for name, cells in rows.items():
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def spike(data: Path, quick: bool) -> tuple[bool, dict]:
    """Failure probability across a spike with a + b = 1, exactly and for a finite population."""
    duration, side, runs = 40.0, 2 if quick else 8, 16 if quick else 1024
    seen = [landscapes.spike(bits).reduced() for bits in ([12] if quick else [12, 20])]
    unseen = [landscapes.spike(bits).reduced() for bits in ([16] if quick else [16, 24])]
    linear = schedules.linear(duration)
    family = schedules.family(linear, KNOTS, fixed_ends=True, fixed_cost="instant")
    options = {"objective": "success", "iterations": side**2, "held_out": 0}
    population = {"walkers": 64, "dt": 0.02}

    def ramp(first: float, last: float) -> schedules.Schedule:
        b = np.concatenate([[0], np.linspace(first, last, KNOTS - 2), [1]])
        return schedules.piecewise_linear(1 - b, b, duration)

    def failure(space, schedule) -> float:
        return exact.heat(space, schedule)[1:].sum()

    def sampled_failure(space, schedule) -> str:
        sites = ssmc.simulate(SCORING, space, schedule, runs=runs, **population).sites
        shares = np.mean(sites != 0, axis=1)
        return f"{shares.mean():.3f} ± {shares.std(ddof=1) / runs**0.5:.3f}"

    levels = np.linspace(1 / 8, 1, side)
    found = {
        "linear": linear,
        "grid": grid_search(ramp, levels, levels, lambda s: sum(failure(g, s) for g in seen)),
        "learned": ssmc.tune(TUNING, seen, family, gradient="exact", **options).learned,
        "learned from runs": ssmc.tune(
            TUNING, seen, family, gradient="perturbed", runs=runs // 8, **options, **population
        ).learned,
    }
    failures = {name: np.array([failure(g, s) for g in unseen]) for name, s in found.items()}
    print_table(
        ["Schedule"]
        + [f"{kind}, n = {g.size - 1}" for kind in ("Exact", "64 walkers") for g in unseen],
        {
            name: [f"{p:.3g}" for p in failures[name]] + [sampled_failure(g, s) for g in unseen]
            for name, s in found.items()
        },
    )
    return bool((failures["learned"] <= failures["linear"] / 2).all()), found


class Selection(schedules.Family):
    """`a = 1`, so that every member makes as many moves, and any `b`."""

    duration: float

    def __call__(self, parameters):
        return schedules.geometric(1.0, jnp.exp(parameters), self.duration)


def step(data: Path, quick: bool) -> tuple[bool, dict]:
    """Work per optimum of the paper's step on MAX-3-SAT, each step as long as it may be."""
    side, runs, scored, duration = (2, 4, 8, 100.0) if quick else (6, 32, 192, 1200.0)
    options = {"walkers": 16, "kernel": ssmc.kernels.Step(fraction=1.0)}
    cases = {
        name: (ssmc.space_of(problem), value)
        for name, (problem, value) in instances(data, "maxsat-random/s3v").items()
    }
    seen = [cases.pop(f"s3v{size}-1")[0] for size in ("70c1000", "90c800", "110c900")]
    seen, unseen = (seen[:1], [*cases.values()][-1:]) if quick else (seen, [*cases.values()])

    def mean_best(schedule) -> float:
        results = (ssmc.simulate(SEARCHING, s, schedule, runs=runs, **options) for s in seen)
        return np.mean([result.best_energy for result in results])

    # Weak selection and a late quench is a poor local optimum, so the descent begins far from it.
    family = Selection(np.full(5, np.log(60.0)), duration)
    found = {
        "linear": schedules.linear(2 * duration),
        "grid": grid_search(
            lambda first, last: schedules.geometric(1.0, [first, last], duration),
            np.geomspace(0.15, 150, side),
            np.geomspace(0.15, 150, side),
            mean_best,
        ),
        "learned": ssmc.tune(
            TUNING,
            seen,
            family,
            best=True,
            runs=runs,
            iterations=side**2,
            learning_rate=0.15,
            spread=0.3,
            held_out=0,
            **options,
        ).learned,
    }
    for name, schedule in found.items():  # steps adapt, so a pilot evens out the updates
        # One form for all, so that each instance compiles once.
        knots = jax.vmap(schedule.at)(schedule.duration * np.linspace(0, 1, 33))
        schedule = schedules.piecewise_linear(*knots, schedule.duration)
        pilots = (ssmc.simulate(PILOT, space, schedule, runs=runs, **options) for space in seen)
        stretch = 5 * duration / np.mean([pilot.steps for pilot in pilots])
        found[name] = schedule.replace(duration=schedule.duration * stretch)
    updates, optima = ({name: [] for name in found} for _ in range(2))
    for (space, value), (name, schedule) in itertools.product(unseen, found.items()):
        key = jax.random.fold_in(SCORING, len(updates[name]))
        result = ssmc.simulate(key, space, schedule, runs=scored, **options)
        updates[name].append(options["walkers"] * int(result.steps.sum()))
        optima[name].append(int(np.sum(result.best_energy <= value)))
    work = {name: per_optimum(sum(updates[name]), sum(optima[name])) for name in found}
    print_table(
        ["Schedule", "Updates", "Optima", "Updates per optimum", "Against linear"],
        {
            name: [
                f"{sum(updates[name]):.3g}",
                f"{sum(optima[name])} in {scored * len(unseen):,} runs",
                f"{work[name]:.3g}",
                f"{work[name] / work['linear']:.2f}",
            ]
            for name in found
        },
    )
    return work["learned"] <= work["linear"] / 2, found


CASES = {"spike": spike, "step": step}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--quick", action="store_true", help="a tiny size, which judges nothing")
    parser.add_argument("--out", type=Path, help="a folder for the schedules found")
    arguments, missed = parser.parse_args(), False
    for case in arguments.cases:
        print(f"\n{case}: {CASES[case].__doc__}", flush=True)
        met, found = CASES[case](arguments.data, arguments.quick)
        if not arguments.quick:
            print("target met" if met else "target MISSED")
            missed |= not met
        if arguments.out is not None:
            arguments.out.mkdir(parents=True, exist_ok=True)
            for name, schedule in found.items():
                schedules.save(schedule, arguments.out / f"{case}-{name.replace(' ', '-')}.json")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
