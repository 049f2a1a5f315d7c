"""From a problem to the space that kernels walk on."""

from typing import Any

import numpy as np

from ssmc_jax.problems import as_problem
from ssmc_jax.spaces.bits import Hypercube
from ssmc_jax.spaces.ising import Ising
from ssmc_jax.spaces.maxsat import MaxSat
from ssmc_jax.spaces.sliced import Sliced, unit_terms


def space_of(
    problem: Any,
    *,
    flip_rate: Any = None,
    hard_weight: float | None = None,
    bit_sliced: bool = False,
) -> Hypercube:
    """The bit strings of anything that `solve` takes, with the objective as the energy.

    A maximised objective, such as a cut, is negated. A falsified hard clause costs `hard_weight`:
    by default, one more than all soft clauses together. Each bit flips at `flip_rate`, by
    default 1 / variables.

    `bit_sliced` makes the sweep far faster for small whole weights and populations of hundreds.
    Runs stay independent, but the walkers of one run draw on the same random numbers.
    """
    terms = as_problem(problem).terms
    if terms.spins and hard_weight is not None:
        raise ValueError("hard_weight is for MaxSAT: this problem has no hard clauses")
    if not terms.spins:
        hard_weight = (
            terms.weights.sum() + terms.constant + 1 if hard_weight is None else hard_weight
        )
        if not 0 < hard_weight < np.inf:
            raise ValueError(f"hard_weight must be finite and above 0; got {hard_weight}")
        terms = terms.penalised(hard_weight)
    if not bit_sliced:
        return (Ising if terms.spins else MaxSat)(terms, flip_rate)._with_rounding(terms)
    if (counted := unit_terms(terms)) is None:
        raise ValueError(
            "bit_sliced needs weights that are small multiples of one unit, and clauses of at "
            "most four literals"
        )
    return Sliced(counted, terms.variables, flip_rate)._with_rounding(terms)
