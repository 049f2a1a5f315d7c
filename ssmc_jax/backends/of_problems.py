"""From a problem to the space that kernels walk on."""

import numpy as np

from ssmc_jax.backends.choice import LaidOut
from ssmc_jax.core.pytrees import Scalar
from ssmc_jax.problems import MaxSatProblem, as_problem
from ssmc_jax.spaces import Hypercube


def space_of(
    problem: object,
    *,
    flip_rate: Scalar | None = None,
    hard_weight: float | None = None,
    bit_sliced: bool = False,
) -> Hypercube:
    """The bit strings of anything that `solve` takes, with the objective as the energy.

    A maximised objective, such as a cut, is negated. A falsified hard clause costs `hard_weight`:
    by default, one more than all soft clauses together. Each bit flips at `flip_rate`, by
    default 1 / variables.

    The sweep takes the fastest layout by itself. `bit_sliced` asks for that one on any device, and
    even for dense couplings, where it pays for small whole weights and hundreds of walkers.
    """
    terms = (problem := as_problem(problem)).terms
    if isinstance(problem, MaxSatProblem):
        if hard_weight is None:
            hard_weight = terms.weights.sum() + terms.constant + 1
        if not 0 < hard_weight < np.inf:
            raise ValueError(f"hard_weight must be finite and above 0; got {hard_weight}")
        terms = terms.penalised(hard_weight)
    elif hard_weight is not None:
        raise ValueError("hard_weight is for MaxSAT: this problem has no hard clauses")
    return LaidOut(terms, flip_rate, bool(bit_sliced))
