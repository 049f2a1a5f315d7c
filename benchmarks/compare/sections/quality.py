"""Cut after 10 s.

One run each, with the time that it really took. A peer splits the time into 1, 4 or 16 reads a
core, whichever did best in a short trial. Without deaths, the time limit is set to give as many
updates as with them. Tabu search is not run above 5,000 vertices: its matrices are dense.
"""

from collections.abc import Iterator

from benchmarks.compare.annealers import ANNEALERS
from benchmarks.compare.contenders import (
    NO_DEATHS,
    OURS,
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

GRAPHS = ("G22", "G35", "G55", "G70", "G81")
SECONDS = 10.0
TRIAL_SHARE = 0.04


def _cut(row: Row) -> float:
    return row["objective"] or 0


def _gap(row: Row) -> float:
    return 100 * (1 - _cut(row) / row["reference"])


PLOT = Plot(
    "% below the best known cut",
    lambda row: None if row["objective"] is None else (_gap(row), None, False),
    linear_below=0.1,
)


def measure(setting: Setting) -> Iterator[Row]:
    seconds = SECONDS * min(setting.scale, 1)
    trial = TRIAL_SHARE * SECONDS * setting.scale
    rates: dict[str, float] = {}

    def best(contender: Contender, graph: Instance) -> Row:
        graph = graph._replace(reference=None)
        if isinstance(contender, Annealer):
            cuts = {n: _cut(contender.best_in(graph, trial, count=n)) for n in (16, 4, 1)}
            count = max(sorted(cuts), key=cuts.__getitem__)
            contender.best_in(graph, seconds / 10)  # short reads overstate the cost of a sweep
            return contender.best_in(graph, seconds, count=count)
        if contender.name not in (OURS, NO_DEATHS):
            return contender.best_in(graph, seconds)
        short = contender.best_in(graph, 2 * trial)
        rates[contender.name] = max(short["updates"], 1) / short["seconds"]
        return contender.best_in(graph, seconds * min(rates[OURS] / rates[contender.name], 2))

    with line_up(setting, ANNEALERS, True) as contenders:
        yield from rows_of(contenders, setting.instances("gset", names=GRAPHS), best)


def _cell(row: Row) -> str:
    cut = "no answer" if row["objective"] is None else f"{row['objective']:,.0f}"
    return f"{cut} ({row['seconds']:.1f} s)"


def _update_ratio(group: ByName) -> str:
    return figure(group[NO_DEATHS]["updates"] / max(group[OURS]["updates"], 1))


def tables(rows: list[Row]) -> list[str]:
    more = {
        "Best known": lambda group: f"{group[OURS]['reference']:,}",
        "ssmc's gap": lambda group: f"{_gap(group[OURS]):.2f}%",
        "Updates, no deaths ÷ ssmc": _update_ratio,
    }
    return [side_by_side(rows, _cell, more)]


def summary(rows: list[Row]) -> Summary:
    margins = (
        f"{name} {_cut(group[OURS]) - max(map(_cut, peers_in(group))):+.0f}"
        for name, group in by_instance(rows, OURS).items()
        if peers_in(group)
    )
    yield "Cut after 10 s, ssmc less the best peer", ", ".join(margins)
