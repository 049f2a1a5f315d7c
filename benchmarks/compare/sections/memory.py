"""Peak memory.

Resident gigabytes of fresh processes that read an instance, compile and search for a second,
added over a peer's processes. The instances are the largest graph, the largest random formula
and the dense spin glass, whatever the half.
"""

import os
import tempfile
from collections.abc import Iterator
from unittest.mock import patch

from benchmarks.compare.annealers import ANNEALERS
from benchmarks.compare.contenders import Row, line_up, rows_of
from benchmarks.compare.instances import listed, problem_of
from benchmarks.compare.sections.glasses import glasses
from benchmarks.compare.setting import Setting
from benchmarks.compare.tables import figure, side_by_side


def measure(setting: Setting) -> Iterator[Row]:
    instances = [glasses(setting)[0]]
    for folder in () if setting.quick else ("gset", "maxsat-random"):
        members = [each for each in listed(setting.data) if each.path.parent.name == folder]
        instances += sorted(members, key=lambda each: problem_of(each.path).variables)[-1:]
    for instance in instances:
        peers = ANNEALERS if instance.sense == "max" else ()
        cold = patch.dict(os.environ, SSMC_CACHE_DIR=tempfile.mkdtemp(dir=setting.scratch))
        with cold, line_up(setting, peers, False) as contenders:
            endless = [instance._replace(reference=None)]
            yield from rows_of(contenders, endless, lambda one, it: one.best_in(it, setting.scale))


def tables(rows: list[Row]) -> list[str]:
    return [side_by_side(rows, lambda row: figure(row["peak_bytes"] / 1e9), {})]
