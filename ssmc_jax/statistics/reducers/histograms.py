"""The law of a value, or of a population's values, over fixed bins."""

import numbers
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from ssmc_jax.core.guards import require_count
from ssmc_jax.core.pytrees import static
from ssmc_jax.statistics.reducers.base import Intervals, Reduced, Reducer, Selector, selected
from ssmc_jax.statistics.reducers.moments import RUNS_FOR_A_NORMAL_MEAN


@dataclass(frozen=True, eq=False, repr=False)
class Histogram(Reduced):
    """The mean share of a run's values in each bin. `outside` counts those in none."""

    counts: np.ndarray
    edges: np.ndarray
    outside: int

    def _extras(self) -> dict[str, Any]:
        return {"count": self.counts}


class HistogramReducer(Reducer):
    bins: int = static()
    edges: tuple[float, ...] | None = static()
    fewest_runs: ClassVar[int | None] = RUNS_FOR_A_NORMAL_MEAN

    def observe(self, result: Any) -> Any:
        """Each value's bin: `bins` stands for outside, and `bins + 1` for an empty slot."""
        values = jnp.asarray(selected(self.of, result))
        if self.edges is None:
            if jnp.issubdtype(values.dtype, jnp.floating):
                raise TypeError("a number of bins is for whole numbers; give edges for floats")
            places = values.astype(int)
        else:
            edges, values = jnp.asarray(self.edges), values.astype(float)
            places = jnp.searchsorted(edges, values, side="right") - 1
            places = jnp.where(values == edges[-1], places - 1, places)
        places = jnp.where((places >= 0) & (places < self.bins), places, self.bins)
        alive = getattr(result, "alive", None)
        if alive is not None and alive.shape == places.shape:
            places = jnp.where(alive, places, self.bins + 1)
        return places.astype(jnp.int32).reshape(-1)

    def start(self, shapes: Any) -> Any:
        zeros = np.zeros(self.bins + 2)
        return zeros.astype(np.int64), zeros, zeros

    def add(self, state: Any, runs: int, block: Any) -> Any:
        width = self.bins + 2
        cells = block + width * np.arange(len(block))[:, None]
        pairs, counts = np.unique(cells, return_counts=True)
        run, place = np.divmod(pairs, width)
        shares = counts / np.maximum(np.sum(block <= self.bins, axis=1), 1)[run]
        sums = (np.bincount(place, weights, width) for weights in (counts, shares, shares**2))
        return tuple(old + new.astype(old.dtype) for old, new in zip(state, sums, strict=True))

    def finish(self, state: Any, runs: int, intervals: Intervals) -> Histogram:
        counts, shares, squares = (part[: self.bins] for part in state)
        if state[0].sum() == runs:  # one value a run, so each count is binomial
            value, low, high = intervals.proportion(counts, runs)
        else:  # walkers of one run are not independent: only runs count as samples
            variance = np.maximum(squares - shares**2 / runs, 0) / max(runs - 1, 1)
            value, low, high = intervals.mean(shares / runs, variance, runs)
            unseen = intervals.proportion(0, runs).high  # what no run so far need have shown
            low = np.clip(np.minimum(low, value - unseen), 0, 1)
            high = np.clip(np.maximum(high, value + unseen), 0, 1)
        edges = np.arange(self.bins + 1) - 0.5 if self.edges is None else np.array(self.edges)
        return Histogram(value, low, high, counts, edges, int(state[0][self.bins]))


def histogram(of: Selector, bins: Any) -> Reducer:
    """The law of a run's value, or of its walkers' values; slots that are not `alive` are skipped.

    bins: n, for the whole numbers 0 to n - 1, or rising edges as in `numpy.histogram`.
    """
    if isinstance(bins, numbers.Number):
        return HistogramReducer(of, require_count("bins", bins), None)
    edges = np.asarray(bins, float)
    if edges.ndim != 1 or len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
        raise ValueError("bins must be a whole number, or two or more rising edges")
    return HistogramReducer(of, len(edges) - 1, tuple(edges.tolist()))
