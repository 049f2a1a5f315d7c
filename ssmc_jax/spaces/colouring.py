"""Classes of variables that share no term, and so can all be updated at once."""

from typing import Any

import numpy as np

from ssmc_jax.pytrees import Pytree


class ColourClasses(Pytree):
    """Class c has `variables[variable_starts[c] : variable_starts[c + 1]]`, and terms likewise.

    Shapes depend on the size of the instance alone, not on how many classes it needs.
    """

    count: Any
    variables: Any
    variable_starts: Any
    terms: Any
    term_starts: Any

    @staticmethod
    def of(starts: np.ndarray, groups: np.ndarray, active: int, size: int) -> "ColourClasses":
        degrees = np.diff(starts)
        colours = greedy_colours(starts[: active + 1].tolist(), groups.tolist())
        term_colours = colours.repeat(degrees[:active])

        def listed(colours: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
            order = np.argsort(colours, kind="stable")
            borders = np.searchsorted(colours[order], np.arange(len(starts)))
            return np.resize(order, size).astype(np.int32), borders.astype(np.int32)

        count = np.int32(colours.max(initial=-1) + 1)
        return ColourClasses(count, *listed(colours, len(degrees)), *listed(term_colours, size))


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
