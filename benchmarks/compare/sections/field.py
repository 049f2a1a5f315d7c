"""The field suite.

Ten families of problems as users bring them. A cell is the distance from the best known value
after 4 s on one core: for ssmc the median of three seeds, for D-Wave the best of 16 reads that
share the time, and otherwise one run. The last two columns were recorded with the instances, on
another day: plain simulated annealing (NuWLS for MaxSAT), and the best of that and the specialists
of MQLib or SPB-MaxSAT. The best peer is the best of all columns but ours.
"""

import csv
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from statistics import median

from benchmarks.compare.contenders import ANNEALING, OURS, Contender, Row, line_up, rows_of
from benchmarks.compare.instances import Instance, listed
from benchmarks.compare.setting import Setting
from benchmarks.compare.tables import Summary, by_instance, peers_in, side_by_side

SECONDS, SEEDS, READS = 4.0, 3, 16
_RECORDED = {"plain_gap": "Plain, recorded", "best_gap": "Best, recorded"}


def measure(setting: Setting) -> Iterator[Row]:
    if not (index := setting.field / "index.csv").is_file():
        return
    lines = {
        x["file"].removesuffix(".xz"): x for x in csv.DictReader(index.read_text().splitlines())
    }
    named = (
        each._replace(name=name) for each, name in zip(listed(setting.field), lines, strict=True)
    )
    instances = [each for each in named if setting.half in ("all", each.half)]
    for row in gaps(setting, instances[:: 9 if setting.quick else 1]):
        yield row | {name: int(lines[row["instance"]][name]) for name in _RECORDED}


def gaps(setting: Setting, instances: Iterable[Instance]) -> Iterator[Row]:
    """From the reference, or without one from the best answer."""

    def energy(contender: Contender, instance: Instance) -> Row:
        seconds, seeds = SECONDS * min(setting.scale, 1), SEEDS if contender.name == OURS else 1
        reads = {"count": READS} if contender.name == ANNEALING else {}
        found = (
            contender.best_in(instance, seconds, k, **reads)["objective"] for k in range(seeds)
        )
        middle = median(math.inf if x is None else instance.sign * x for x in found)
        return {"energy": None if middle == math.inf else middle}

    with line_up(replace(setting, cores=1), [ANNEALING], True) as contenders:
        for instance in instances:
            rows = list(rows_of(contenders, [instance], energy))
            found = [row["energy"] for row in rows if row.get("energy") is not None]
            known = instance.reference
            least = min(found, default=0) if known is None else instance.sign * known
            for row in rows:
                yield row | {
                    "gap": None if row.get("energy") is None else round(row["energy"] - least)
                }


def tables(rows: list[Row]) -> list[str]:
    more = {
        title: lambda group, name=name: f"{group[OURS][name]:,}"
        for name, title in _RECORDED.items()
        if name in rows[0]
    }
    return [side_by_side(rows, lambda x: "none" if x["gap"] is None else f"{x['gap']:,}", more)]


def summary(rows: list[Row], suite: str = "The field suite") -> Summary:
    """Among the instances on which some peer has an answer."""
    pairs = [
        (
            _gap(group[OURS]),
            min([group[OURS].get("best_gap", math.inf), *map(_gap, peers_in(group))]),
        )
        for group in by_instance(rows, OURS).values()
    ]
    signs = Counter((ours > best) - (ours < best) for ours, best in pairs if best < math.inf)
    counts = f"ahead on {signs[-1]}, level on {signs[0]}, behind on {signs[1]}"
    yield f"{suite}, against the best peer", counts


def _gap(row: Row) -> float:
    return math.inf if row["gap"] is None else row["gap"]
