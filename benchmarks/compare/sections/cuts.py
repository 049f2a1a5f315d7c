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
from benchmarks.compare.tables import ByName, Verdict, by_instance, duration, peers_in
from benchmarks.compare.times import TIMES_PLOT, Ratio, lead, mean_of, selection_gain, times_table

SECONDS = 4.0
MOST_VERTICES = 3000
EASY = ("G1", "G6", "G11", "G43", "G48")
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


def _lead(group: ByName) -> Ratio:
    return lead(group[OURS], peers_in(group))


def tables(rows: list[Row]) -> list[str]:
    return [times_table(rows, "Best peer ÷ ssmc", _lead)]


def verdicts(rows: list[Row]) -> Iterator[Verdict]:
    groups = by_instance(rows, OURS, NO_DEATHS)
    if firsts := [group[OURS]["first"] for name, group in groups.items() if name in EASY]:
        solved = sum(first["solved"] for first in firsts)
        slowest = max(first["seconds"] for first in firsts)
        measured = f"{solved} of {len(firsts)} within {duration(slowest)}"
        met = False if slowest >= 10 else True if solved == len(firsts) else None
        yield Verdict(", ".join(EASY), "the best known cut within 10 s", measured, met)
    work = "Time to the best known cut"
    leads = {name: _lead(group) for name, group in groups.items()}
    if leads := {name: ratio for name, ratio in leads.items() if ratio.relation != "?"}:
        mean = mean_of(list(leads.values()))
        goal = "geometric mean 5 × better than the best peer"
        yield Verdict(work, goal, f"{mean} over {len(leads)} graphs", mean.at_least(5))
        worse = [name for name, ratio in leads.items() if ratio.at_least(1) is False]
        least = min(leads, key=leads.__getitem__)
        measured = f"worse on {', '.join(worse)}" if worse else f"least {leads[least]}, on {least}"
        sure = all(ratio.at_least(1) for ratio in leads.values())
        yield Verdict(work, "none worse", measured, False if worse else sure or None)
    gains = [gain for group in groups.values() if not (gain := selection_gain(group)).relation]
    measured = f"{mean_of(gains)} over the {len(gains)} that both solve"
    yield Verdict("Updates to that cut, without deaths ÷ with", "", measured, None)
