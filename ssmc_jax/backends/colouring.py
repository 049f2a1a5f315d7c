"""Classes of variables that share no term, and so can all be updated at once."""

import weakref

import numpy as np

from ssmc_jax.problems.terms import Terms

_known: weakref.WeakKeyDictionary[Terms, np.ndarray] = weakref.WeakKeyDictionary()


def colours_of(terms: Terms) -> np.ndarray:
    """Layouts of the same terms share them."""
    if (colours := _known.get(terms)) is None:
        starts, _, groups = terms.shared.incidence
        colours = _known[terms] = greedy_colours(starts.tolist(), groups.tolist())
    return colours


def greedy_colours(starts: list[int], groups: list[int]) -> np.ndarray:
    """Each variable, most connected first, takes the lowest colour that its groups lack."""
    colours = np.zeros(len(starts) - 1, np.int32)
    held = [0] * (max(groups, default=0) + 1)  # each group's colours, as the bits of an integer
    for variable in np.argsort(-np.diff(starts), kind="stable").tolist():
        own, taken = groups[starts[variable] : starts[variable + 1]], 0
        for group in own:
            taken |= held[group]
        free = ~taken & (taken + 1)
        for group in own:
            held[group] |= free
        colours[variable] = free.bit_length() - 1
    return colours
