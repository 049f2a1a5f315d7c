"""Cold and warm start.

`ssmc solve --steps 100` as a whole process, on random MAX-3-SAT with 100 variables and 800
clauses. A cold start has an empty compile cache. A warm one follows it, on another formula of
that size. Each figure is the median of three processes.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from statistics import median

from benchmarks.compare.contenders import NO_DEATHS, OURS, Row, row_of
from benchmarks.compare.instances import random_formula
from benchmarks.compare.setting import Setting
from benchmarks.compare.tables import duration, table

BASELINE = "import jax"


def _process(arguments: list[str], cache: str) -> Row:
    environment = os.environ | {"SSMC_CACHE_DIR": cache}
    began = time.perf_counter()
    output = subprocess.check_output([sys.executable, *arguments], env=environment)
    row = {"seconds": time.perf_counter() - began}
    return row | {"compile": json.loads(output)["seconds"]["compile"]} if output else row


def measure(setting: Setting) -> Iterator[Row]:
    for repeat in range(1 if setting.quick else 3):
        formulas = [random_formula(setting.scratch, 100, 800, 2 * repeat + k) for k in (0, 1)]
        baseline = formulas[0]._replace(name="cold")
        yield row_of(baseline, BASELINE, _process, ["-c", BASELINE], str(setting.scratch))
        for solver, options in ((OURS, []), (NO_DEATHS, ["--selection", "0"])):
            cache = tempfile.mkdtemp(dir=setting.scratch)
            for state, formula in zip(("cold", "warm"), formulas, strict=True):
                solve = ["-m", "ssmc_jax", "solve", str(formula.path), "--steps", "100"]
                arguments = [*solve, "--json", *options]
                yield row_of(formula._replace(name=state), solver, _process, arguments, cache)


def _medians(rows: list[Row], key: str) -> dict[tuple[str, str], float]:
    groups: dict[tuple[str, str], list[float]] = {}
    for row in rows:
        groups.setdefault((row["solver"], row["instance"]), []).append(row.get(key, 0))
    return {case: median(values) for case, values in groups.items()}


def tables(rows: list[Row]) -> list[str]:
    compiling = _medians(rows, "compile")
    lines = [
        [*case, duration(seconds), duration(compiling[case]) if compiling[case] else ""]
        for case, seconds in _medians(rows, "seconds").items()
    ]
    return [table(["Process", "Cache", "Time", "Of which reported as compiling"], lines)]
