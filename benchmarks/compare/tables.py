"""Rows of measurements as Markdown."""

import math
from collections.abc import Callable, Iterable, Iterator

from benchmarks.compare.contenders import NO_DEATHS, OURS, Row

ByName = dict[str, Row]
Summary = Iterator[tuple[str, str]]  # what was measured, and the figure


def by_instance(rows: list[Row], *needed: str) -> dict[str, ByName]:
    """Each instance's rows by solver, for instances that have all the needed solvers."""
    groups: dict[str, ByName] = {}
    for row in rows:
        groups.setdefault(row["instance"], {})[row["solver"]] = row
    return {name: group for name, group in groups.items() if group.keys() >= set(needed)}


def peers_in(group: ByName) -> list[Row]:
    return [row for solver, row in group.items() if solver not in (OURS, NO_DEATHS)]


def table(header: Iterable[str], lines: Iterable[Iterable[object]]) -> str:
    header = list(header)
    every = [header, ["---"] * len(header), *lines]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in every)


def side_by_side(
    rows: list[Row], cell: Callable[[Row], str], more: dict[str, Callable[[ByName], str]]
) -> str:
    """A line for each instance and a column for each solver, then columns that compare them."""
    solvers = list(dict.fromkeys(row["solver"] for row in rows))
    lines = [
        [
            name,
            group[OURS]["half"],
            *(cell(group[solver]) if solver in group else "not run" for solver in solvers),
            *(column(group) for column in more.values()),
        ]
        for name, group in by_instance(rows, OURS, NO_DEATHS).items()
    ]
    return table(["Instance", "Half", *solvers, *more], lines)


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    if not math.isfinite(value):
        return "∞"
    return f"{float(f'{value:.3g}'):,.10f}".rstrip("0").rstrip(".")


def duration(seconds: float) -> str:
    if abs(seconds) < 1e-3:
        return f"{figure(seconds * 1e6)} µs"
    return f"{figure(seconds * 1000)} ms" if abs(seconds) < 1 else f"{figure(seconds)} s"
