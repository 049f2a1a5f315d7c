"""Intervals for a probability of success, and for the time that success takes."""

from typing import Any

import numpy as np
from scipy import special

from ssmc_jax.core.errors import require_choice
from ssmc_jax.statistics.intervals.estimate import Estimate, estimate_of, miss_rate


def proportion(
    successes: Any, runs: Any, *, confidence: float = 0.95, method: str = "exact"
) -> Estimate:
    """The probability of success. Arrays broadcast.

    "exact" (Clopper-Pearson) never covers less than it says, and "wilson" is right on average.
    "anytime" is wider and holds at all run counts at once, so the data may decide when to stop.
    """
    require_choice("method", method, _LOWER_ENDS)
    successes, runs = checked_counts(successes, runs)
    lower_end, miss, failures = _LOWER_ENDS[method], miss_rate(confidence), runs - successes
    with np.errstate(divide="ignore", invalid="ignore"):
        low = np.where(successes > 0, lower_end(successes, failures, miss), 0)
        high = np.where(failures > 0, 1 - lower_end(failures, successes, miss), 1)
        return estimate_of(successes / runs, low, high)


def time_to_solution(
    successes: Any,
    runs: Any,
    time_per_run: Any = 1.0,
    *,
    certainty: float = 0.99,
    confidence: float = 0.95,
    method: str = "exact",
) -> Estimate:
    """The time of enough runs to succeed once with probability `certainty`; at least one run's.

    With no success, the value and the upper end are infinite and the lower end still holds.
    """
    failure = miss_rate(certainty, "certainty")
    time_per_run = np.asarray(time_per_run, float)
    if not np.all((time_per_run > 0) & np.isfinite(time_per_run)):
        raise ValueError(f"time_per_run must be finite and above 0; got {time_per_run}")

    def time_at(chance: Any) -> Any:
        with np.errstate(divide="ignore"):
            return time_per_run * np.maximum(np.abs(np.log(failure) / np.log1p(-chance)), 1)

    value, low, high = proportion(successes, runs, confidence=confidence, method=method)
    return estimate_of(time_at(value), time_at(high), time_at(low))


def checked_counts(successes: Any, runs: Any) -> tuple[Any, Any]:
    successes, runs = np.broadcast_arrays(np.asarray(successes, float), np.asarray(runs, float))
    valid = (successes >= 0) & (successes <= runs) & np.isfinite(runs)
    valid &= (successes == np.floor(successes)) & (runs == np.floor(runs))
    if not valid.all():
        raise ValueError(
            "successes must be a whole number from 0 to the number of runs; got "
            f"{successes[~valid][0]:g} of {runs[~valid][0]:g}"
        )
    return successes, runs


def _exact(successes: Any, failures: Any, miss: float) -> Any:
    return special.betaincinv(successes, failures + 1, miss / 2)


def _wilson(successes: Any, failures: Any, miss: float) -> Any:
    z, runs = -special.ndtri(miss / 2), successes + failures
    spread = z * np.sqrt(successes * failures / runs + z**2 / 4)
    return (successes + z**2 / 2 - spread) / (runs + z**2)


def _anytime(successes: Any, failures: Any, miss: float) -> Any:
    """The least p whose likelihood is at least `miss` times the mean under Jeffreys' prior.

    At the true p the ratio of the two is a martingale, which Ville's inequality bounds for ever.
    """
    floor = special.betaln(successes + 0.5, failures + 0.5) - np.log(np.pi / miss)
    outside, inside = np.full_like(floor, -700), np.log(successes / (successes + failures))
    for _ in range(64):  # in the logarithm, so that a tiny p keeps its digits
        middle = (outside + inside) / 2
        likely = successes * middle + special.xlogy(failures, -np.expm1(middle)) >= floor
        outside, inside = np.where(likely, outside, middle), np.where(likely, middle, inside)
    return np.exp(outside)


_LOWER_ENDS = {"exact": _exact, "wilson": _wilson, "anytime": _anytime}
