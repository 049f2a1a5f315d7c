"""Times to solution in tables, plots and ratios, where some are only bounds."""

from statistics import geometric_mean
from typing import NamedTuple

from benchmarks.compare.contenders import NO_DEATHS, OURS, TABU, Row, time_to_solution
from benchmarks.compare.plots import Plot
from benchmarks.compare.tables import ByName, duration, figure, peers_in, side_by_side


class Ratio(NamedTuple):
    """`relation` is "" for an estimate, ">" or "<" for a bound, "about" for a mean over bounds
    from both sides, and "?" if nothing is known."""

    value: float
    relation: str

    def __str__(self) -> str:
        return (
            "unknown" if self.relation == "?" else f"{self.relation} {figure(self.value)} ×".strip()
        )


def seconds(row: Row) -> float:
    """The estimate, or without a success its lower bound."""
    estimate = time_to_solution(row)
    return estimate.value if row["successes"] else estimate.low


def lead(ours: Row, others: list[Row]) -> Ratio:
    """How many times as long the best of the others takes. One that succeeded is preferred."""
    if not others:
        return Ratio(1, "?")
    best = min([row for row in others if row["successes"]] or others, key=seconds)
    relations = {(True, True): "", (True, False): ">", (False, True): "<", (False, False): "?"}
    relation = relations[bool(ours["successes"]), bool(best["successes"])]
    return Ratio(seconds(best) / seconds(ours), relation)


def lead_over_peers(group: ByName) -> Ratio:
    return lead(group[OURS], peers_in(group))


def selection_gain(group: ByName) -> Ratio:
    """Updates to solution without deaths, over those with them."""
    ours, without = group[OURS], group[NO_DEATHS]
    if not ours["rate"] or not without["rate"]:
        return Ratio(1, "?")
    value, relation = lead(ours, [without])
    return Ratio(value * without["rate"] / ours["rate"], relation)


def mean_of(ratios: list[Ratio]) -> Ratio:
    """The geometric mean of those that say something."""
    known = [ratio for ratio in ratios if ratio.relation != "?"]
    relations = {ratio.relation for ratio in known} - {""}
    if not known:
        return Ratio(1, "?")
    relation = "about" if len(relations) > 1 else "".join(relations)
    return Ratio(geometric_mean(ratio.value for ratio in known), relation)


def times_table(rows: list[Row]) -> str:
    more = {"Best peer ÷ ssmc": lead_over_peers, "Updates needed, no deaths ÷ ssmc": selection_gain}
    return side_by_side(rows, _cell, more)


def _cell(row: Row) -> str:
    value, low, high = map(duration, time_to_solution(row))
    text = f"{value} [{low}, {high}]" if row["successes"] else f"> {low}"
    unit = "ms a read" if row["solver"] == TABU else "sweeps"
    return f"{text}; {row['effort']:,} {unit}" if "effort" in row else text


def _point(row: Row) -> tuple[float, tuple[float, float] | None, bool]:
    solved = row["successes"] > 0
    return seconds(row), time_to_solution(row)[1:] if solved else None, not solved


TIMES_PLOT = Plot("seconds to the target, at 99%", _point)
