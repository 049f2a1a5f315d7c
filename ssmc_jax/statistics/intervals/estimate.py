"""A value with its interval."""

from typing import Any, NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """Three numbers, or three arrays of one shape."""

    value: Any
    low: Any
    high: Any

    def __repr__(self) -> str:
        if np.ndim(self.value):
            parts = (np.array2string(np.asarray(part), precision=4, threshold=12) for part in self)
            return "Estimate(value={}, low={}, high={})".format(*parts)
        digits = 7 if self.low == self.high else 3
        if 0 < (width := self.high - self.low) < np.inf:  # enough to tell the ends apart
            size = max(abs(self.low), abs(self.high))
            digits = int(np.clip(np.ceil(np.log10(size / width)) + 2, 3, 15))
        return "{1:.{0}g} [{2:.{0}g}, {3:.{0}g}]".format(digits, *self)


def estimate_of(value: Any, low: Any, high: Any) -> Estimate:
    """Plain floats where there is one number, so that JSON takes them."""
    parts = np.broadcast_arrays(value, low, high)
    return Estimate(*(part.astype(float) if part.ndim else float(part) for part in parts))


def miss_rate(confidence: float, name: str = "confidence") -> float:
    if not 0 < confidence < 1:
        raise ValueError(f"{name} must be between 0 and 1, such as 0.95; got {confidence}")
    return 1 - confidence
