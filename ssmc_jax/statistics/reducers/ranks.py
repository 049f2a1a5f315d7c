"""Quantiles in bounded memory.

Each distinct value is counted. When there are too many, all lose their last bits until they fit.
The cells that remain depend on the set of values alone, not on their order.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssmc_jax.core.errors import SimulationError
from ssmc_jax.core.pytrees import static
from ssmc_jax.statistics.reducers.base import Intervals, Reduced, Reducer, Selector

_MOST_CELLS = 2**15


@dataclass(frozen=True, eq=False, repr=False)
class Quantiles(Reduced):
    """For each of `levels`, the least value with that share of the runs at or below it."""

    levels: np.ndarray

    def _labels(self) -> Iterable[str]:
        return (f"{level:.12g}" for level in self.levels.flat)


def _reordered(bits: np.ndarray) -> np.ndarray:
    """A double's bits as an integer in the doubles' own order, and back."""
    return bits ^ ((bits >> 63) & np.int64(2**63 - 1))


_ENDS = _reordered(np.array([-np.inf, np.inf]).view(np.int64))


def _values_at(codes: np.ndarray) -> np.ndarray:
    return _reordered(np.clip(codes, *_ENDS)).view(np.float64)


def _merged(cells: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(cells, kind="stable")
    cells, counts = cells[order], counts[order]
    firsts = np.flatnonzero(np.r_[True, cells[1:] != cells[:-1]])
    return cells[firsts], np.add.reduceat(counts, firsts)


class QuantileReducer(Reducer):
    levels: float | tuple[float, ...] = static()

    def start(self, shapes: Any) -> Any:
        if shapes.shape:
            raise ValueError(f"quantiles need one number a run; got shape {shapes.shape}")
        return np.zeros(0, np.int64), np.zeros(0, np.int64), np.int64(0)

    def add(self, state: Any, runs: int, block: Any) -> Any:
        cells, counts, lost_bits = state
        values = np.sort(block.astype(np.float64)) + 0.0  # -0 becomes 0
        if np.isnan(values[-1]):
            raise SimulationError("NaN value in a quantile; use infinity for 'never'")
        fresh = _reordered(values.view(np.int64)) >> lost_bits
        cells, counts = _merged(np.r_[cells, fresh], np.r_[counts, np.ones_like(fresh)])
        while len(cells) > _MOST_CELLS:
            (cells, counts), lost_bits = _merged(cells >> 1, counts), lost_bits + 1
        return cells, counts, lost_bits

    def finish(self, state: Any, runs: int, intervals: Intervals) -> Quantiles:
        cells, counts, lost_bits = state
        levels, below = np.array(self.levels), np.r_[0, np.cumsum(counts)]
        starts = _values_at(cells << lost_bits)
        ends = _values_at((cells << lost_bits) + ((1 << lost_bits) - 1))
        nearer_zero = np.where(starts < 0, ends, starts)  # a round number is this end of its cell

        def first_border(part: str) -> np.ndarray:
            """The first border between cells where this part of the share below meets the level."""
            short, enough = np.full(levels.shape, -1), np.full(levels.shape, len(below))
            while (unsettled := enough - short > 1).any():
                middle = np.maximum((short + enough) // 2, 0)
                met = getattr(intervals.proportion(below[middle], runs), part) >= levels
                short = np.where(unsettled & ~met, middle, short)
                enough = np.where(unsettled & met, middle, enough)
            return enough

        parts = (
            nearer_zero[first_border("value") - 1],
            np.r_[-np.inf, starts][first_border("high")],
            np.r_[-np.inf, ends, np.inf][first_border("low")],
        )
        value, low, high = (part if levels.ndim else float(part) for part in parts)
        return Quantiles(value, low, high, levels)


def quantiles(of: Selector = None, levels: Any = (0.1, 0.5, 0.9)) -> Reducer:
    """Quantiles of one number a run, with intervals that assume nothing about its law.

    They are exact up to 32,768 distinct values. Past that, intervals widen to cover the rounding.
    """
    levels = np.asarray(levels, float)
    if levels.ndim > 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"levels must be above 0 and below 1; got {levels}")
    return QuantileReducer(of, tuple(levels.tolist()) if levels.ndim else float(levels))
