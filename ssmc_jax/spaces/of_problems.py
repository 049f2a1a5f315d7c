"""From a problem to the space that kernels walk on."""

from typing import Any

import numpy as np

from ssmc_jax.problems import MaxSatProblem, as_problem
from ssmc_jax.spaces.bits import Hypercube
from ssmc_jax.spaces.ising import Ising
from ssmc_jax.spaces.maxsat import MaxSat


def space_of(problem: Any, *, flip_rate: Any = None, hard_weight: float | None = None) -> Hypercube:
    """The bit strings of anything that `solve` takes, with the objective as the energy.

    A maximised objective, such as a cut, is negated. A falsified hard clause costs `hard_weight`:
    by default, one more than all soft clauses together. Each bit flips at `flip_rate`, by
    default 1 / variables.
    """
    problem = as_problem(problem)
    if not isinstance(problem, MaxSatProblem):
        if hard_weight is not None:
            raise ValueError("hard_weight is for MaxSAT: this problem has no hard clauses")
        return Ising(problem.ising(), flip_rate)
    if hard_weight is None:
        hard_weight = np.abs(problem.float_weights).sum() + 1
    if not 0 < hard_weight < np.inf:
        raise ValueError(f"hard_weight must be finite and above 0; got {hard_weight}")
    return MaxSat(problem, np.where(problem.hard, hard_weight, problem.float_weights), flip_rate)
