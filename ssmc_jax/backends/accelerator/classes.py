"""The variables and the entries of each colour class, listed together."""

import numpy as np

from ssmc_jax.backends.colouring import colours_of
from ssmc_jax.core.pytrees import Numbers, Pytree
from ssmc_jax.problems.terms import Terms, padded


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
    def of(terms: Terms, variables: int, entries: int) -> "ColourClasses":
        colours, incidence = colours_of(terms), terms.shared.incidence
        owners = np.arange(len(colours), dtype=np.int32).repeat(np.diff(incidence.starts))

        def listed(colours: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
            order = np.argsort(colours, kind="stable")
            borders = np.searchsorted(colours[order], np.arange(variables + 1))
            return padded(order.astype(np.int32), size), borders.astype(np.int32)

        lists = *listed(colours, variables), *listed(colours[owners], entries)
        return ColourClasses(np.int32(colours.max(initial=-1) + 1), *lists, padded(owners, entries))
