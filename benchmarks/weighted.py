"""The solver's defaults on weighted and partial MaxSAT.

    python -m benchmarks.weighted DATA [--seconds 10] [--seed 0]

The targets: a feasible answer for every instance in DATA/maxsat-weighted, and the reference value
on three in four. The exit status is 1 if one is missed.
"""

import argparse
import sys
from pathlib import Path

import ssmc_jax as ssmc
from benchmarks.compare.instances import Instance, listed

SHARE_AT_REFERENCE = 0.75


def report(instance: Instance, seconds: float, seed: int) -> tuple[bool, bool]:
    """Prints a row. Says whether the answer is feasible, and whether it reaches the reference."""
    problem, improved = ssmc.read(instance.path), []
    best = ssmc.solve(
        problem,
        seed=seed,
        time_limit=seconds,
        target=instance.reference,
        on_improvement=lambda solution: improved.append(f"{solution.seconds.search:.2f}"),
    )
    feasible = best.assignment is not None and problem.is_feasible(best.assignment)
    objective = problem.objective(best.assignment) if feasible else None
    first, last = (improved[0], improved[-1]) if improved else ("", "")
    cells = f"`{instance.name}`", instance.reference, objective, best.status, first, last
    cells += (f"{best.seconds.compile:.2f}",)  # the SAT solver is already at work then
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
    return feasible, instance.reached_by(objective)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of instances, with its index.csv")
    parser.add_argument("--seconds", type=float, default=10.0, help="search time for each")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not (options.data / "index.csv").is_file():
        parser.error(f"{options.data} has no index.csv")
    instances = [each for each in listed(options.data) if each.family == "maxsat-weighted"]
    if not instances:
        parser.error("the index lists nothing in maxsat-weighted")
    print(
        "| Instance | Reference | Found | Status | First answer, s | Best answer, s | Compile, s |"
    )
    print("| --- " * 7 + "|")
    results = [report(instance, options.seconds, options.seed) for instance in instances]
    feasible, reached = map(sum, zip(*results, strict=True))
    print(f"\nOf {len(instances)}: {feasible} feasible, {reached} at the reference value")
    met = feasible == len(instances) and reached >= SHARE_AT_REFERENCE * len(instances)
    print("Targets met" if met else "A target was missed")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
