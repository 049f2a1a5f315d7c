"""Whether single precision would round away a part of an objective that matters.

Weights that look like noise, as in a spin glass, have no meaning in their last digits. Weights that
were designed may: an objective often hides in the low digits of a penalty.
"""

from typing import NamedTuple

import numpy as np

from ssmc_jax.problems.terms import Terms

_SINGLE = 2.0**-24
_SAMPLE = 2048
_ONE_SCALE = 256  # weights within this many of their finest difference hide nothing
_MARGIN = 8  # roundings that must fit in the finest difference
_LIGHT = 50  # one weight in this many counts as a light one
_CLUSTERED = 0.02  # the median gap between noisy weights is over this share of the mean gap
_COHERENT = 2.0  # couplings of one sign, and over a dozen to a variable, are a squared penalty's


class Precision(NamedTuple):
    hides_an_objective: bool  # whether some differences are far finer than the largest weights
    rounds_away: bool  # whether single precision would lose differences that the weights show
    needs_double: bool  # whether it might


def precision_of(terms: Terms) -> Precision:
    sizes = np.abs(terms.weights)
    if not len(sizes) or (largest := sizes.max()) == sizes.min():
        return Precision(False, False, False)
    groups, magnitude, coherent = [terms.weights], sizes.sum(), False
    if pairs := terms.pairs:
        couplings, fields = terms.weights[:pairs], terms.fields
        groups, largest = [couplings], sizes[:pairs].max()
        if pairs < len(sizes):
            sums = sum(np.bincount(ends, couplings, terms.variables) for ends in terms.ends)
            groups += [fields, fields - sums, fields + sums]  # as spins, and as bits
            largest = max(largest, min(np.abs(linear).max() for linear in groups[1:]))
        scattered = np.sqrt(terms.variables * np.square(couplings / largest).sum()) * largest
        coherent = abs(couplings.sum()) > _COHERENT * scattered
        magnitude = min(magnitude, scattered + abs(couplings.sum()) + np.abs(fields).sum())
    shown = finest = min(_finest_difference(group, False, largest) for group in groups)
    if coherent:
        finest = min(_finest_difference(group, True, largest) for group in groups)
    hides, rounding = bool(largest > _ONE_SCALE * finest), _SINGLE * magnitude
    rounds_away = bool(largest > _ONE_SCALE * shown and rounding > shown)
    return Precision(hides, rounds_away, hides and bool(_MARGIN * rounding > finest))


def _finest_difference(weights: np.ndarray, designed: bool, largest: float) -> float:
    """The least change of energy that these weights seem meant to tell."""
    sizes = np.abs(weights[:: max(1, len(weights) // _SAMPLE)])
    sizes = np.sort(sizes[sizes > 0])
    gaps = np.diff(sizes, prepend=0)
    if len(sizes) and not designed and np.median(gaps) > _CLUSTERED * gaps.mean():
        return float(sizes[len(sizes) // _LIGHT] * min(len(sizes), _LIGHT) / 2)
    # Smaller gaps are the rounding of doubles, in which no precision would help.
    return float(gaps[gaps > 2.0**-48 * largest].min(initial=np.inf))
