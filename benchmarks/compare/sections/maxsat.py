"""Search time on random MaxSAT.

The time to the best known value, with up to five seeds an instance while its budget lasts: 1 s,
or 5 s for `HG-…`. An instance's time is its total over its successes, and a family's is the
median of those. An unsolved instance counts as slower than all others.
"""

import math
from collections.abc import Iterator
from statistics import median

from benchmarks.compare.contenders import OURS, Contender, Row, line_up, rows_of
from benchmarks.compare.instances import Instance
from benchmarks.compare.plots import Plot
from benchmarks.compare.setting import Setting
from benchmarks.compare.tables import Summary, duration, figure, table

SEEDS = 5
BUDGETS = {"s2": 1.0, "s3": 1.0, "HG-3SAT": 5.0, "HG-4SAT": 5.0}
TITLES = {"s": "`s2…` and `s3…`", "HG": "`HG-…`"}


def _per_success(row: Row, cost: str = "seconds") -> float:
    return row[cost] / row["successes"] if row["successes"] else math.inf


PLOT = Plot(
    "seconds to the best known value",
    lambda row: (row["seconds"] / max(row["successes"], 1), None, not row["successes"]),
    group="family",
)


def measure(setting: Setting) -> Iterator[Row]:
    def totals(contender: Contender, instance: Instance) -> Row:
        trials = contender.trials(instance, BUDGETS[instance.family] * setting.scale, SEEDS)
        row = {cost: sum(trial[cost] for trial in trials) for cost in ("seconds", "updates")}
        return row | {"successes": sum(trial["solved"] for trial in trials)}

    with line_up(setting, (), True) as contenders:
        yield from rows_of(contenders, setting.instances(*BUDGETS), totals)


def _median(rows: list[Row], cost: str = "seconds") -> float:
    return median(_per_success(row, cost) for row in rows)


def _time(seconds: float) -> str:
    return duration(seconds) if seconds < math.inf else "over the budget"


def tables(rows: list[Row]) -> list[str]:
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault((row["family"], row["half"], row["solver"]), []).append(row)
    lines = [
        [
            *key,
            f"{sum(row['successes'] > 0 for row in group)} of {len(group)}",
            _time(_median(group)),
            _time(max(map(_per_success, group))),
            figure(_median(group, "updates") / 1e6) if group[0]["updates"] else "",
        ]
        for key, group in groups.items()
    ]
    header = "Family", "Half", "Solver", "Solved", "Median", "Slowest", "Median updates, millions"
    return [table(header, lines)]


def summary(rows: list[Row]) -> Summary:
    ours = [row for row in rows if row["solver"] == OURS]
    solved = sum(row["successes"] > 0 for row in ours)
    yield "Random MaxSAT instances at their best known value", f"{solved} of {len(ours)}"
    for prefix, title in TITLES.items():
        if family := [row for row in ours if row["family"].startswith(prefix)]:
            yield f"Median search time on {title}", _time(_median(family))
