"""What checking a claim gives: verdicts, and the curves behind them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssmc_jax.stats import Estimate

CONFIDENCE = 0.9999  # of one check, so that a sound run of them all rarely fails by chance


class Check(NamedTuple):
    """A measurement, the range that the claim allows it, and the verdict."""

    what: str
    prediction: str
    allowed: tuple[float, float]
    measured: Estimate
    holds: bool


class Curve(NamedTuple):
    """Points with intervals if `y` is an `Estimate`; else a line. Equal `group`s share a colour."""

    label: str
    x: Any
    y: Any
    group: int | None = None


class Panel(NamedTuple):
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    log: str = ""  # which of "x" and "y" are logarithmic


class Printed(NamedTuple):
    """A check of the paper's own wording where it is wrong; no part of a verdict."""

    check: Check


Evidence = Iterator[Check | Panel | Printed]


class Finding(NamedTuple):
    checks: Sequence[Check]
    panels: Sequence[Panel]
    printed: Sequence[Check] = ()
    error: str | None = None

    @property
    def holds(self) -> bool:
        return self.error is None and all(check.holds for check in self.checks)


def agrees(what: str, measured: Any, predicted: Any, tolerance: Any = 0.0) -> Check:
    """The interval reaches the prediction, give or take a known bias or rounding."""
    predicted = np.asarray(predicted, float)
    return _judged(what, measured, predicted - tolerance, predicted + tolerance, surely=False)


def at_most(what: str, measured: Any, bound: Any, *, surely: bool = False) -> Check:
    """The interval reaches down to the bound; with `surely`, all of it is below."""
    return _judged(what, measured, -np.inf, bound, surely)


def at_least(what: str, measured: Any, bound: Any, *, surely: bool = False) -> Check:
    return _judged(what, measured, bound, np.inf, surely)


def _judged(what: str, measured: Any, least: Any, most: Any, surely: bool) -> Check:
    """Of several points, the one nearest to failing speaks for all. NaN fails."""
    parts = measured if isinstance(measured, Estimate) else (measured,) * 3
    arrays = np.broadcast_arrays(*(np.asarray(part, float) for part in (*parts, least, most)))
    value, low, high, least, most = (array.ravel() for array in arrays)
    inner, outer = (low, high) if surely else (high, low)
    with np.errstate(invalid="ignore"):
        margin = np.fmin(inner - least, most - outer) + 0 * value
    worst = np.argmin(margin if surely else margin / np.where(high > low, high - low, 1))
    if len(value) > 1:
        what = f"{what} (worst of {len(value)})"
    allowed = float(least[worst]), float(most[worst])
    estimate = Estimate(float(value[worst]), float(low[worst]), float(high[worst]))
    return Check(what, _spelled(*allowed), allowed, estimate, bool(np.all(margin >= 0)))


def _spelled(least: float, most: float) -> str:
    if np.isinf(least) or np.isinf(most):
        return f"<= {most:.4g}" if np.isinf(least) else f">= {least:.4g}"
    return f"{(least + most) / 2:.4g}" + (f" +- {(most - least) / 2:.2g}" if most > least else "")
