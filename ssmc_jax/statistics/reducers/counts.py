"""How many runs succeeded, and how soon."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

from ssmc_jax.statistics.intervals import proportions
from ssmc_jax.statistics.intervals.estimate import Estimate
from ssmc_jax.statistics.reducers.base import Intervals, Reduced, Reducer, Selector, booleans


@dataclass(frozen=True, eq=False, repr=False)
class Successes(Reduced):
    """The probability of success, from `count` of `runs`."""

    count: Any
    runs: int
    _intervals: Intervals = field(kw_only=True)

    def time_to_solution(self, time_per_run: Any = 1.0, certainty: float = 0.99) -> Estimate:
        """`stats.time_to_solution`, with this estimate's kind of interval."""
        confidence, anytime = self._intervals
        options: dict[str, Any] = {"certainty": certainty, "confidence": confidence}
        options["method"] = "anytime" if anytime else "exact"
        return proportions.time_to_solution(self.count, self.runs, time_per_run, **options)

    def _extras(self) -> dict[str, Any]:
        return {"count": self.count}


@dataclass(frozen=True, eq=False, repr=False)
class FirstHit(Successes):
    """The probability of a hit by each of `times`. `count` is cumulative too."""

    times: np.ndarray


class SuccessReducer(Reducer):
    def observe(self, result: Any) -> Any:
        return booleans(self.of, result)

    def start(self, shapes: Any) -> Any:
        return np.zeros(shapes.shape, np.int64)

    def add(self, state: Any, runs: int, block: Any) -> Any:
        return state + block.sum(axis=0, dtype=np.int64)

    def finish(self, state: Any, runs: int, intervals: Intervals) -> Successes:
        count = state if np.ndim(state) else int(state)
        return Successes(*intervals.proportion(count, runs), count, runs, _intervals=intervals)


class FirstHitReducer(Reducer):
    def observe(self, result: Any) -> Any:
        hits, times = booleans(self.of, result), getattr(result, "times", None)
        if hits.ndim != 1:
            raise ValueError(
                f"first_hit needs True or False at each time, such as `result.records <= target`; "
                f"got shape {hits.shape}"
            )
        if times is None or times.shape != hits.shape:
            times = jnp.arange(len(hits))
        return jnp.where(hits.any(), jnp.argmax(hits), len(hits)), times

    def start(self, shapes: Any) -> Any:
        return np.zeros(shapes[1].shape, np.int64), np.zeros(shapes[1].shape)

    def add(self, state: Any, runs: int, block: Any) -> Any:
        (counts, clock), (firsts, times) = state, block
        hits = np.bincount(firsts, minlength=len(counts) + 1)[:-1]
        return counts + hits, clock + times.sum(axis=0, dtype=np.float64)

    def finish(self, state: Any, runs: int, intervals: Intervals) -> FirstHit:
        count, times = np.cumsum(state[0]), state[1] / runs
        estimate = intervals.proportion(count, runs)
        return FirstHit(*estimate, count, runs, times, _intervals=intervals)


def successes(of: Selector = None) -> Reducer:
    """The probability that a run's value is True. An array gives one for each entry."""
    return SuccessReducer(of)


def first_hit(of: Selector = None) -> Reducer:
    """The law of the first True in a run's sequence, such as `result.records <= target`.

    Times are the mean of the results' `times`, or else 0, 1, 2...
    """
    return FirstHitReducer(of)
