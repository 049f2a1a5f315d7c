"""Classes of variables that share no term, and so can all be updated at once."""

import numpy as np

from ssmc_jax.core.pytrees import Numbers, Pytree
from ssmc_jax.problems.terms import Incidence, padded


class ColourClasses(Pytree):
    """Class c has `variables[variable_starts[c] : variable_starts[c + 1]]`, and entries likewise.

    Shapes depend on the size of the instance alone, not on how many classes it needs.
    """

    count: Numbers
    variables: Numbers
    variable_starts: Numbers
    entries: Numbers
    entry_starts: Numbers
    owners: Numbers  # each entry's variable

    @staticmethod
    def of(incidence: Incidence, variables: int, entries: int) -> "ColourClasses":
        colours = greedy_colours(incidence.starts.tolist(), incidence.terms.tolist())
        owners = np.arange(len(colours), dtype=np.int32).repeat(np.diff(incidence.starts))

        def listed(colours: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
            order = np.argsort(colours, kind="stable")
            borders = np.searchsorted(colours[order], np.arange(variables + 1))
            return padded(order.astype(np.int32), size), borders.astype(np.int32)

        lists = *listed(colours, variables), *listed(colours[owners], entries)
        return ColourClasses(np.int32(colours.max(initial=-1) + 1), *lists, padded(owners, entries))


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
