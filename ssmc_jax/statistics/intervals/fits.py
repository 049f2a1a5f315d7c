"""Scaling laws: `prefactor * size**exponent`, or `prefactor * exp(exponent * size)`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from ssmc_jax.core.errors import require_choice
from ssmc_jax.statistics.intervals.estimate import Estimate, estimate_of, miss_rate
from ssmc_jax.statistics.intervals.proportions import checked_counts

_STEEPEST = 600.0  # e-folds across the sizes; a steeper law is reported as infinitely steep


@dataclass(frozen=True)
class Fit:
    """A fitted law. Calling it gives its value at any size.

    `p_value` is the chance of a worse fit if the law holds; NaN where that cannot be judged.
    """

    law: str
    exponent: Estimate
    prefactor: float
    p_value: float

    def __call__(self, sizes: Any) -> Any:
        return self.prefactor * np.exp(self.exponent.value * _abscissae(sizes, self.law))


def fit_scaling(
    sizes: Any, values: Any, *, errors: Any = None, law: str = "power", confidence: float = 0.95
) -> Fit:
    """Least squares in the logarithm of positive values, such as times to solution.

    errors: the values' standard errors. Without them, the scatter sets the interval.
    """
    x, values, miss = _abscissae(sizes, law), np.asarray(values, float), miss_rate(confidence)
    _require_points(x, values)
    if not np.all((values > 0) & np.isfinite(values)):
        raise ValueError("values must be finite and above 0; fit_success takes counts, even of 0")
    relative = np.ones_like(x) if errors is None else np.asarray(errors, float) / values
    if not np.all((relative > 0) & np.isfinite(relative)):
        raise ValueError("errors must be finite and above 0")
    y, weights, freedom = np.log(values), relative**-2, len(x) - 2
    centre, level = np.average(x, weights=weights), np.average(y, weights=weights)
    spread = weights @ (x - centre) ** 2
    slope = weights @ ((x - centre) * y) / spread
    misfit = weights @ (y - level - slope * (x - centre)) ** 2
    if errors is not None:
        radius = -special.ndtri(miss / 2) / np.sqrt(spread)
    elif freedom:
        radius = -special.stdtrit(freedom, miss / 2) * np.sqrt(misfit / freedom / spread)
    else:
        radius = np.inf
    exponent = estimate_of(slope, slope - radius, slope + radius)
    p_value = np.nan if errors is None else _p_value(misfit, freedom)
    return Fit(law, exponent, float(np.exp(level - slope * centre)), p_value)


def fit_success(
    sizes: Any, successes: Any, runs: Any, *, law: str = "power", confidence: float = 0.95
) -> Fit:
    """A law for the probability of success, by binomial likelihood. Counts of 0 take part."""
    x, miss = _abscissae(sizes, law), miss_rate(confidence)
    successes, runs = checked_counts(successes, runs)
    _require_points(x, successes)
    if not successes.any() or not runs.all():
        raise ValueError("a fit needs runs at every size, and a success at one size at least")
    failures, steepest = runs - successes, _STEEPEST / np.ptp(x)

    def deviance(log_chances: Any) -> float:
        lost = special.rel_entr(successes, runs * np.exp(log_chances))
        return 2 * float(np.sum(lost + special.rel_entr(failures, -runs * np.expm1(log_chances))))

    def best_at(slope: float) -> Any:
        """The likeliest log-probabilities with this slope, none of them above 0."""
        shape = slope * x - np.max(slope * x)

        def score(level: float) -> float:
            odds = np.exp(shape + level) / -np.expm1(shape + level)
            return float(successes.sum() - failures @ odds)

        return shape + (-1e-15 if score(-1e-15) >= 0 else optimize.brentq(score, -100, -1e-15))

    def profile(slope: float) -> float:
        return deviance(best_at(slope))

    options = {"xatol": 1e-14 * steepest}
    slope = optimize.minimize_scalar(profile, bounds=(-steepest, steepest), options=options).x
    misfit = profile(slope)
    allowed = misfit + special.chdtri(1, miss)
    low, high = (
        optimize.brentq(lambda other: profile(other) - allowed, slope, end)
        if profile(end) > allowed
        else end * np.inf
        for end in (-steepest, steepest)
    )
    if np.isinf(low) or np.isinf(high):  # every success is at one end: only a bound is known
        return Fit(law, estimate_of(low if np.isinf(low) else high, low, high), np.nan, np.nan)
    prefactor = float(np.exp(best_at(slope)[0] - slope * x[0]))
    return Fit(law, estimate_of(slope, low, high), prefactor, _p_value(misfit, len(x) - 2))


def _abscissae(sizes: Any, law: str) -> Any:
    require_choice("law", law, ("power", "exponential"))
    sizes = np.asarray(sizes, float)
    if not np.isfinite(sizes).all() or (law == "power" and (sizes <= 0).any()):
        raise ValueError("sizes must be finite, and above 0 for a power law")
    return np.log(sizes) if law == "power" else sizes


def _require_points(x: Any, values: Any) -> None:
    if x.ndim != 1 or x.shape != values.shape or len(np.unique(x)) < 2:
        raise ValueError("a fit needs one value for each size, and at least two different sizes")


def _p_value(misfit: float, freedom: int) -> float:
    return float(special.chdtrc(freedom, max(misfit, 0))) if freedom else np.nan
