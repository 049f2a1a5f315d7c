"""Updates a second on Gset.

Millions of flips offered a second, on all cores together. Ours are those of a second of sweeps,
with its set-up, deaths and respawn. A peer has the better of two sweep counts. Tabu search offers
no comparable flips. A graph whose optimum we prove within the second, as on G48, has no rate.
"""

from collections.abc import Iterator
from statistics import geometric_mean

from benchmarks.compare.annealers import ANNEALERS
from benchmarks.compare.contenders import (
    ANNEALING,
    OURS,
    TABU,
    Annealer,
    Contender,
    Row,
    line_up,
    rows_of,
)
from benchmarks.compare.instances import Instance
from benchmarks.compare.plots import Plot
from benchmarks.compare.setting import Setting
from benchmarks.compare.tables import ByName, Summary, by_instance, figure, peers_in, side_by_side


def rate(row: Row) -> float:
    return row["updates"] / row["seconds"]


PLOT = Plot("updates a second", lambda row: (rate(row), None, False))


def measure(setting: Setting) -> Iterator[Row]:
    def fastest(contender: Contender, instance: Instance) -> Row:
        endless = instance._replace(reference=None)
        if not isinstance(contender, Annealer):
            return contender.best_in(endless, setting.scale)
        tried = (contender.best_in(endless, 0.2 * setting.scale, count=count) for count in (1, 8))
        return max(tried, key=rate)

    peers = [name for name in ANNEALERS if name != TABU]
    with line_up(setting, peers, False, method="sweep") as contenders:
        for instance in setting.instances("gset"):
            rows = list(rows_of(contenders, [instance], fastest))
            yield from () if any(row.get("proved") for row in rows) else rows


def _lead(group: ByName, other: str = ANNEALING) -> float:
    return rate(group[OURS]) / rate(group[other])


def tables(rows: list[Row]) -> list[str]:
    lead = {f"ssmc ÷ {ANNEALING}": lambda group: figure(_lead(group)) if ANNEALING in group else ""}
    return [side_by_side(rows, lambda row: figure(rate(row) / 1e6), lead)]


def summary(rows: list[Row]) -> Summary:
    groups = by_instance(rows, OURS).values()
    for other in dict.fromkeys(row["solver"] for group in groups for row in peers_in(group)):
        leads = [max(_lead(group, other), 1e-9) for group in groups if other in group]
        found = f"{figure(geometric_mean(leads))} × (least {figure(min(leads))} ×)"
        yield f"Updates a second on Gset, ssmc ÷ {other}", found
