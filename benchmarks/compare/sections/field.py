"""The field suite.

Ten families of problems as users bring them. A cell is the distance from the best known value
after 4 s on one core: for ssmc the median of three seeds, for D-Wave the best of 16 reads that
share the time, and otherwise one run. The last two columns were recorded with the instances, on
another day: plain simulated annealing (NuWLS for MaxSAT), and the best of that and the specialists
of MQLib or SPB-MaxSAT.
"""

import csv
import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import median

from benchmarks.compare.contenders import (
    ANNEALING,
    OURS,
    Contender,
    Row,
    line_up,
    rows_of,
)
from benchmarks.compare.instances import Instance, listed, problem_of
from benchmarks.compare.setting import Setting
from benchmarks.compare.tables import Verdict, side_by_side

SECONDS, SEEDS, READS = 4.0, 3, 16


def measure(setting: Setting) -> Iterator[Row]:
    if not (index := setting.field / "index.csv").is_file():
        return
    recorded = {
        setting.field / row["file"]: row for row in csv.DictReader(index.read_text().splitlines())
    }
    instances = [
        each._replace(name=f"{each.family}/{each.path.name.removesuffix('.xz')}")
        for each in listed(setting.field)
        if setting.half in ("all", each.half)
    ]

    def gaps(contender: Contender, instance: Instance) -> Row:
        seconds, seeds = SECONDS * min(setting.scale, 1), SEEDS if contender.name == OURS else 1
        reads = {"count": READS} if contender.name == ANNEALING else {}
        found = (
            contender.best_in(instance, seconds, k, **reads)["objective"] for k in range(seeds)
        )
        gap = median(
            math.inf if x is None else instance.sign * (x - instance.reference) for x in found
        )
        return {
            "gap": None if gap == math.inf else round(gap),
            "quadratic": problem_of(instance.path).terms.spins,
            **{name: int(recorded[instance.path][name]) for name in ("plain_gap", "best_gap")},
        }

    with line_up(replace(setting, cores=1), [ANNEALING], True) as contenders:
        yield from rows_of(contenders, instances[:: 9 if setting.quick else 1], gaps)


def tables(rows: list[Row]) -> list[str]:
    more = {
        "Plain, recorded": lambda group: f"{group[OURS]['plain_gap']:,}",
        "Best peer, recorded": lambda group: f"{group[OURS]['best_gap']:,}",
    }
    return [
        side_by_side(
            rows, lambda row: "no answer" if row["gap"] is None else f"{row['gap']:,}", more
        )
    ]


def verdicts(rows: list[Row]) -> Iterator[Verdict]:
    def within(rows: list[Row], gap: str) -> int:
        return sum(row["gap"] is not None and row["gap"] <= row[gap] for row in rows)

    ours = [row for row in rows if row["solver"] == OURS]
    if quadratic := [row for row in ours if row["quadratic"]]:
        count, work = within(quadratic, "plain_gap"), "Field suite, Max-Cut and QUBO"
        measured = f"{count} of {len(quadratic)}"
        yield Verdict(work, "plain annealing's gap or better", measured, count == len(quadratic))
    for name, gap in (("the plain peer", "plain_gap"), ("the best peer", "best_gap")):
        yield Verdict(
            f"Field suite, level with {name} or ahead",
            "",
            f"{within(ours, gap)} of {len(ours)}",
            None,
        )
