"""A problem as the solver runs it: its spaces, their precision and the size of a population."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ssmc_jax import guards
from ssmc_jax.kernels.movers import sliced
from ssmc_jax.kernels.sweep import resolve_form
from ssmc_jax.problems.terms import Terms
from ssmc_jax.solver.calibration import Calibration
from ssmc_jax.solver.options import Options
from ssmc_jax.solver.program import Setup
from ssmc_jax.spaces.bits import Hypercube
from ssmc_jax.spaces.ising import Ising
from ssmc_jax.spaces.lanes import LANES
from ssmc_jax.spaces.maxsat import MaxSat
from ssmc_jax.spaces.sliced import Sliced, unit_terms

_STEP_WALKERS, _STEP_RUNS = 16, 8
# Dense walkers share no work, and the larger the matrix, the more a longer anneal gains.
_DENSE_WALKERS, _DENSE_ENTRIES = (2, 8), 2**24
_ACCELERATOR_LANES = 1024
_MOST_ACCELERATOR_NUMBERS = 2**28


class Layout(NamedTuple):
    setup: Setup
    spaces: list[Hypercube]  # several only where hard clauses need a penalty
    unit: float  # of the spaces' energies
    double: bool
    rows: int  # of walkers, each swept as one


def lay_out(terms: Terms, calibration: Calibration, options: Options) -> Layout:
    form = resolve_form(options.form) if options.method == "sweep" else "sequential"
    may_slice, coloured = options.method == "sweep" and form == "sequential", form == "colour"
    # Energies of order 1 cannot overflow, and a power of two keeps ties exact.
    unit = 2.0 ** min(math.frexp(calibration.unit)[1], 1023)
    scaled = terms.with_weights(terms.weights / unit)
    spaces: list[Hypercube]
    if calibration.penalties:
        first, *others = (scaled.penalised(penalty / unit) for penalty in calibration.penalties)
        space = MaxSat(first, rounded=True, coloured=coloured)
        spaces = [space, *(space.reweighted(other.weights) for other in others)]
    elif may_slice and (counted := unit_terms(scaled)):
        spaces = [Sliced(counted, terms.variables, rounded=True)]
    else:
        spaces = [(Ising if terms.spins else MaxSat)(scaled, rounded=True, coloured=coloured)]

    lanes = sliced.LANES if isinstance(spaces[0], Sliced) else LANES
    if may_slice and isinstance(spaces[0], Ising) and spaces[0].matrix is not None:
        lanes = int(np.clip(_DENSE_ENTRIES // terms.variables**2, *_DENSE_WALKERS))
    if jax.default_backend() != "cpu":
        size = len(terms.literals) + 4 * terms.variables
        lanes = max(lanes, min(_ACCELERATOR_LANES, _MOST_ACCELERATOR_NUMBERS // size // 32 * 32))
    setup = _setup(options, form, lanes)
    walkers = setup.walkers * setup.runs
    guards.require_memory(
        walkers * (terms.variables + 64) * options.thread_count * (16 if coloured else 1),
        f"a search with {walkers:,} walkers",
        "use fewer walkers or runs",
    )
    double = calibration.precision.needs_double or jax.enable_x64.value
    return Layout(setup, spaces, unit, double, -(-walkers // lanes))


def _setup(options: Options, form: str, lanes: int) -> Setup:
    if options.method != "sweep":
        walkers, runs = options.walkers or _STEP_WALKERS, options.runs or _STEP_RUNS
    else:
        walkers = options.walkers or lanes
        runs = options.runs or max(1, lanes // walkers)
    return Setup(options.method, form, int(walkers), int(runs))
