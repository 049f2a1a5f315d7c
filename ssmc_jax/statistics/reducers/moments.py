"""Means and variances."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ssmc_jax.core.errors import SimulationError
from ssmc_jax.statistics.reducers.base import Intervals, Reduced, Reducer, Selector

RUNS_FOR_A_NORMAL_MEAN = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Mean(Reduced):
    """The mean over runs, with the variance and the extremes of single runs."""

    variance: Any
    minimum: Any
    maximum: Any

    def _extras(self) -> dict[str, Any]:
        return {"variance": self.variance, "minimum": self.minimum, "maximum": self.maximum}


class MeanReducer(Reducer):
    fewest_runs: ClassVar[int | None] = RUNS_FOR_A_NORMAL_MEAN

    def start(self, shapes: Any) -> Any:
        return tuple(np.full(shapes.shape, value) for value in (0.0, 0.0, np.inf, -np.inf))

    def add(self, state: Any, runs: int, block: Any) -> Any:
        average, scatter, lowest, highest = state
        values = block.astype(np.float64)
        if not np.isfinite(values).all():
            run = runs + np.argwhere(~np.isfinite(values))[0][0]
            raise SimulationError(f"NaN or infinite value in a mean, after {run:,} sound runs")
        # Scatter is summed about each block's own mean, so a large offset costs no digits.
        centre, share = values.mean(axis=0), len(values) / (runs + len(values))
        shift = centre - average
        return (
            average + shift * share,
            scatter + np.square(values - centre).sum(axis=0) + shift**2 * runs * share,
            np.minimum(lowest, values.min(axis=0)),
            np.maximum(highest, values.max(axis=0)),
        )

    def finish(self, state: Any, runs: int, intervals: Intervals) -> Mean:
        average, scatter, lowest, highest = (x if np.ndim(x) else float(x) for x in state)
        variance = scatter / (runs - 1) if runs > 1 else scatter * np.nan
        return Mean(*intervals.mean(average, variance, runs), variance, lowest, highest)


def mean(of: Selector = None) -> Reducer:
    """The mean and variance of a run's value. An array gives them for each entry."""
    return MeanReducer(of)
