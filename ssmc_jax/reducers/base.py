"""A reducer observes each run on its device, and folds the observations in on the host.

The host has 64-bit numbers whatever the device has, and sees the runs in their order.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax import stats
from ssmc_jax.pytrees import Pytree, static

Selector = str | Callable[[Any], Any] | None


@dataclass(frozen=True)
class Intervals:
    """The kind of interval that a stopping rule leaves valid."""

    confidence: float
    anytime: bool

    def proportion(self, count: Any, runs: Any) -> stats.Estimate:
        method = "anytime" if self.anytime else "exact"
        return stats.proportion(count, runs, confidence=self.confidence, method=method)

    def mean(self, average: Any, variance: Any, runs: int) -> stats.Estimate:
        method = "anytime" if self.anytime else "student"
        return stats.mean_from_moments(
            average, variance, runs, confidence=self.confidence, method=method
        )


@dataclass(frozen=True, eq=False, repr=False)
class Reduced:
    """An estimate and the ends of its interval: numbers, or arrays of one shape."""

    value: Any
    low: Any
    high: Any

    def __repr__(self) -> str:
        estimate = stats.Estimate(self.value, self.low, self.high)
        return f"{type(self).__name__}({repr(estimate).removeprefix('Estimate(').rstrip(')')})"

    def _extras(self) -> dict[str, Any]:
        """Further columns of a table, each shaped like the value."""
        return {}

    def _labels(self) -> Iterable[str]:
        """What tells the entries of an array apart in a table."""
        return (",".join(map(str, index)) for index in np.ndindex(np.shape(self.value)))


class Reducer(Pytree):
    """What the functions of `ssmc.reducers` return."""

    of: Selector = static()
    _fewest_runs: ClassVar[int | None] = 1  # before its interval may stop a job; None for never

    def _observe(self, result: Any) -> Any:
        """On the device: what is needed of one run."""
        return jnp.asarray(selected(self.of, result))

    def _start(self, shapes: Any) -> Any:
        """The state before any run, given the shapes of one observation."""
        raise NotImplementedError

    def _add(self, state: Any, runs: int, block: Any) -> Any:
        """A new state, from that of `runs` runs and a block of later observations."""
        raise NotImplementedError

    def _finish(self, state: Any, runs: int, intervals: Intervals) -> Any:
        raise NotImplementedError


def selected(of: Selector, result: Any) -> Any:
    if of is None:
        return result
    if callable(of):
        return of(result)
    fields = result if isinstance(result, Mapping) else _fields(result)
    value = fields.get(of) if isinstance(result, Mapping) else getattr(result, of, None)
    if value is None:
        known = ", ".join(
            str(name)
            for name in fields
            if fields[name] is not None and not str(name).startswith("_")
        )
        raise ValueError(f"a run's result has no {of!r}; it has {known or 'no named fields'}")
    return value


def _fields(result: Any) -> Mapping[str, Any]:
    return result._asdict() if hasattr(result, "_asdict") else getattr(result, "__dict__", {})


def booleans(of: Selector, result: Any) -> Array:
    value = jnp.asarray(selected(of, result))
    if value.dtype != bool:
        raise TypeError(f"a success or a hit must be True or False, not {value.dtype}: compare it")
    return value


class _Custom(Reducer):
    update: Callable[[Any, Any], Any] = static()
    initial: Any = static()
    _fewest_runs: ClassVar[int | None] = None

    def _observe(self, result: Any) -> Any:
        def public(part: Any) -> Any:
            """A whole result is kept without its private fields, which a release may change."""
            return part.replace(_origin=None, _centred=None) if hasattr(part, "_origin") else part

        value = selected(self.of, result)
        value = jax.tree.map(public, value, is_leaf=lambda part: hasattr(part, "_origin"))
        return jax.tree.map(jnp.asarray, value)

    def _start(self, shapes: Any) -> Any:
        return self.initial()

    def _add(self, state: Any, runs: int, block: Any) -> Any:
        # A copy, because a user's function may well change its argument in place.
        return _as_arrays(self.update(_as_arrays(state), jax.tree.map(_widened, block)))

    def _finish(self, state: Any, runs: int, intervals: Intervals) -> Any:
        return jax.tree.map(lambda leaf: leaf if leaf.ndim else leaf.item(), state)


def _widened(values: np.ndarray) -> np.ndarray:
    wide = {"i": np.int64, "u": np.uint64, "f": np.float64}
    return values.astype(wide.get(values.dtype.kind, values.dtype))


def _as_arrays(state: Any) -> Any:
    state = jax.tree.map(np.array, state)
    if any(leaf.dtype.kind not in "biufc" for leaf in jax.tree.leaves(state)):
        raise TypeError("a custom reducer's state must be numbers or arrays, or a pytree of them")
    return state


def custom(of: Selector, update: Callable[[Any, Any], Any], initial: Any) -> Reducer:
    """Your own fold: `state = update(state, values)`, from `initial`, any pytree of numbers.

    `values` holds consecutive runs along its first axis, as 64-bit NumPy arrays. The blocks come
    in order, and are the same for any chunk size or device count.
    """
    state = _as_arrays(initial)
    return _Custom(of, update, lambda: state)
