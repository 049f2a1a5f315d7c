"""One kind of plot: a mark for each solver on each instance."""

from collections.abc import Callable
from itertools import chain, cycle
from pathlib import Path
from typing import NamedTuple

from benchmarks.compare.contenders import RESERVED_NAMES, Row

_COLOURS = ["#0072B2", "#56B4E9", "#D55E00", "#CC79A7", "#E69F00", "#009E73"]
_COLOURS += ["#000000", "#777777", "#8C510A"]  # for commands, in turn
_MARKERS = "osDPXvph*"


class Plot(NamedTuple):
    """`point` gives a row's value, its interval and whether the value is only a lower bound."""

    label: str
    point: Callable[[Row], tuple[float, tuple[float, float] | None, bool] | None]
    linear_below: float | None = None  # where the logarithmic axis must reach 0
    group: str = "instance"


def draw(plot: Plot, rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    places = list(dict.fromkeys(row[plot.group] for row in rows))
    solvers = list(dict.fromkeys(row["solver"] for row in rows))
    own = range(len(RESERVED_NAMES))
    in_turn = chain(own, cycle(range(len(own), len(_COLOURS))))
    styles = dict(zip(dict.fromkeys([*RESERVED_NAMES, *solvers]), in_turn, strict=False))
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    axes, bounded = figure.subplots(), False
    for rank, solver in enumerate(solvers):
        style = styles[solver]
        marks = {"color": _COLOURS[style], "linestyle": "", "markersize": 4.5}
        axes.plot([], [], marker=_MARKERS[style], label=solver, **marks)
        for row in rows:
            if row["solver"] == solver and (point := plot.point(row)) is not None:
                value, interval, is_bound = point
                x = places.index(row[plot.group]) + 0.7 * ((rank + 0.5) / len(solvers) - 0.5)
                shape = {"marker": "^", "fillstyle": "none"} if is_bound else {}
                axes.plot(x, value, **marks | {"marker": _MARKERS[style]} | shape)
                if interval:
                    axes.vlines(x, *interval, color=_COLOURS[style], linewidth=0.8)
                bounded |= is_bound
    if bounded:
        axes.plot([], [], "k^", fillstyle="none", markersize=4.5, label="at least")
    for place in range(1, len(places), 2):
        axes.axvspan(place - 0.5, place + 0.5, color="0.95", zorder=0, linewidth=0)
    axes.set(yscale="log", ylabel=plot.label, xlim=(-0.5, len(places) - 0.5))
    if plot.linear_below:
        axes.set_yscale("symlog", linthresh=plot.linear_below)
        axes.yaxis.set_major_formatter("{x:g}")
    axes.set_xticks(range(len(places)), places, fontsize=8, parse_math=False)
    axes.grid(axis="y", linewidth=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right upper", frameon=False, fontsize=8)
    figure.savefig(path, dpi=110)
