"""Time to the best known cut.

The time to succeed with 99% certainty, with a 95% interval; ">" is a bound from no success. Each
solver has 4 s a graph, and a peer half as much again to choose among four sweep counts. Ours and
commands start again with a new seed at each success. From 20 successes on, an attempt lasts as
long as nine in ten needed; with fewer, successes count as a Poisson process. Graphs of more than
3,000 vertices are left to the next section unless `--scale` is 10 or more.
"""

from collections.abc import Iterator

from benchmarks.compare.annealers import ANNEALERS
from benchmarks.compare.contenders import NO_DEATHS, OURS, Row, line_up, rows_of
from benchmarks.compare.instances import problem_of
from benchmarks.compare.setting import Setting
from benchmarks.compare.tables import Summary, by_instance
from benchmarks.compare.times import (
    TIMES_PLOT,
    lead_over_peers,
    mean_of,
    selection_gain,
    times_table,
)

SECONDS = 4.0
MOST_VERTICES = 3000
PLOT = TIMES_PLOT


def measure(setting: Setting) -> Iterator[Row]:
    graphs = [
        graph
        for graph in setting.instances("gset")
        if setting.scale >= 10 or problem_of(graph.path).variables <= MOST_VERTICES
    ]
    seconds = SECONDS * setting.scale
    with line_up(setting, ANNEALERS, True) as contenders:
        yield from rows_of(contenders, graphs, lambda each, graph: each.time_to(graph, seconds))


def tables(rows: list[Row]) -> list[str]:
    return [times_table(rows)]


def summary(rows: list[Row]) -> Summary:
    groups = by_instance(rows, OURS, NO_DEATHS).values()
    leads = [ratio for group in groups if (ratio := lead_over_peers(group)).relation != "?"]
    gains = [gain for group in groups if not (gain := selection_gain(group)).relation]
    for what, ratios in (
        ("Time to the best known cut, best peer ÷ ssmc", leads),
        ("Updates to that cut where both reach it, no deaths ÷ ssmc", gains),
    ):
        yield what, f"{mean_of(ratios)} over {len(ratios)} graphs"
