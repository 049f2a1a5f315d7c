"""Which weights are small multiples of one unit, so that adders can count their terms."""

from typing import NamedTuple

import numpy as np

AWKWARD = -1
_AWKWARD_COST = 10  # a term summed in floating point takes as long as this many counted ones
MOST_MULTIPLE = 2 * _AWKWARD_COST
_MOST_PARTS, _SAMPLE = 6, 512


class Units(NamedTuple):
    unit: float
    multiples: np.ndarray  # of each weight, or AWKWARD

    @staticmethod
    def of(weights: np.ndarray, most: int) -> "Units":
        """The unit that makes counting cheapest, with no multiple above `most`."""
        sizes = np.abs(weights)
        if not len(sizes) or 0 < sizes.min() == sizes.max():
            return Units(float(sizes[0]) if len(sizes) else 1.0, np.ones(len(sizes), np.int32))
        sample = sizes[:: -(-len(sizes) // _SAMPLE) | 1]
        values, counts = np.unique(sample[sample > 0], return_counts=True)
        likely = np.append(values[counts.argmax()], values[:2]) if len(values) else np.ones(1)
        units = np.divide.outer(likely, np.arange(1, _MOST_PARTS + 1)).ravel()
        unit = float(
            units[cost_of(multiples_of(sample, units[:, None], most)).sum(axis=1).argmin()]
        )
        return Units(unit, multiples_of(sizes, unit, most))


def cost_of(multiples: np.ndarray) -> np.ndarray:
    return np.where(multiples == AWKWARD, _AWKWARD_COST, multiples)


def multiples_of(weights: np.ndarray, unit: np.ndarray | float, most: int) -> np.ndarray:
    with np.errstate(all="ignore"):
        whole = np.rint(ratios := np.abs(weights) / unit)
        exact = (whole <= most) & (np.abs(ratios - whole) <= 1e-13 * whole)
    return np.where(exact, whole, AWKWARD).astype(np.int32)
