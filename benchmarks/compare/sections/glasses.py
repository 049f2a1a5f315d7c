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
    Annealer,
    Row,
    line_up,
    rows_of,
)
from benchmarks.compare.instances import Instance, spin_glass
from benchmarks.compare.setting import Setting
from benchmarks.compare.times import TIMES_PLOT, times_table

SECONDS = 5.0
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


def tables(rows: list[Row]) -> list[str]:
    return [times_table(rows)]
