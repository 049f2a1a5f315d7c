"""Spin glasses with Gaussian couplings.

One couples all pairs, and one has random pairs with a mean degree of 6. The target is the lowest
energy in 8 reads of D-Wave's simulated annealing with 1,000 sweeps. Times are found as for the
best known cut, with 5 s for each solver.
"""

from collections.abc import Iterator
from contextlib import closing

from benchmarks.compare.annealers import ANNEALERS
from benchmarks.compare.contenders import (
    ANNEALING,
    NO_DEATHS,
    OURS,
    Annealer,
    Row,
    line_up,
    rows_of,
)
from benchmarks.compare.instances import Instance, spin_glass
from benchmarks.compare.setting import Setting
from benchmarks.compare.tables import ByName, Verdict, by_instance
from benchmarks.compare.times import TIMES_PLOT, Ratio, lead, selection_gain, times_table

SECONDS, GOALS = 5.0, {"dense": 3, "sparse": 5}
PLOT = TIMES_PLOT


def glasses(setting: Setting) -> list[Instance]:
    spins = 100 if setting.quick else 1000
    return [spin_glass(setting.scratch, spins), spin_glass(setting.scratch, 10 * spins, degree=6)]


def _with_target(glass: Instance) -> Instance:
    with closing(Annealer(ANNEALING, cores=1)) as annealer:
        return glass._replace(reference=glass.sign * min(annealer.reads(glass, 1000, 8).energies))


def measure(setting: Setting) -> Iterator[Row]:
    instances, seconds = map(_with_target, glasses(setting)), SECONDS * setting.scale
    with line_up(setting, ANNEALERS, True) as contenders:
        yield from rows_of(contenders, instances, lambda each, glass: each.time_to(glass, seconds))


def _lead(group: ByName) -> Ratio:
    return lead(group[OURS], [row for name, row in group.items() if name in ANNEALERS])


def tables(rows: list[Row]) -> list[str]:
    return [times_table(rows, "Best peer ÷ ssmc", _lead)]


def verdicts(rows: list[Row]) -> Iterator[Verdict]:
    for name, group in by_instance(rows, OURS, NO_DEATHS).items():
        ratio, least = _lead(group), GOALS[name.partition("-")[0]]
        goal = f"{least} × the best peer's speed to the same energy"
        yield Verdict(f"Spin glass, {name}", goal, str(ratio), ratio.at_least(least))
        yield Verdict("Updates to it, without deaths ÷ with", "", str(selection_gain(group)), None)
