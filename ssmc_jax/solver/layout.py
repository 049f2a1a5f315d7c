"""A problem as the solver runs it: its spaces, its schedule and the size of a population."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ssmc_jax import guards
from ssmc_jax.errors import InputError
from ssmc_jax.kernels.movers import sliced
from ssmc_jax.kernels.sweep import resolve_form
from ssmc_jax.problems import IsingForm, MaxSatProblem, Problem
from ssmc_jax.schedules import Schedule
from ssmc_jax.schedules.shapes import PiecewiseLinear, Thermal
from ssmc_jax.solver import defaults
from ssmc_jax.solver.defaults import KNOTS, Shape
from ssmc_jax.solver.options import Options
from ssmc_jax.solver.program import Setup
from ssmc_jax.spaces.bits import Hypercube
from ssmc_jax.spaces.ising import Ising
from ssmc_jax.spaces.lanes import LANES
from ssmc_jax.spaces.maxsat import MaxSat
from ssmc_jax.spaces.sliced import Sliced, clause_terms, ising_terms

_STEP_WALKERS, _STEP_RUNS = 16, 8
_DENSE_WALKERS = 8  # these share no work, and a longer anneal gains more than a wider one
_ACCELERATOR_LANES = 1024
_MOST_ACCELERATOR_NUMBERS = 2**28


class Layout(NamedTuple):
    setup: Setup
    spaces: list[Hypercube]  # several only where hard clauses need a penalty
    shape: Shape
    ising: IsingForm | None  # in the units of the space
    terms: int  # read in one sweep of one row of walkers
    rows: int


def lay_out(problem: Problem, options: Options) -> Layout:
    form = resolve_form(options.form) if options.method == "sweep" else "sequential"
    may_slice, coloured = options.method == "sweep" and form == "sequential", form == "colour"
    typical, fine = defaults.scales(problem)
    # Energies of order 1 are safe in single precision, and a power of two keeps ties exact.
    unit = 2.0 ** min(math.frexp(typical)[1], 1023)
    ising, spaces, stiff = None, list[Hypercube](), typical
    if isinstance(problem, MaxSatProblem):
        weights = [defaults.soft_weights(problem)]
        if problem.hard.any():
            penalties = defaults.hard_weights(problem)
            weights = [np.where(problem.hard, penalty, weights[0]) for penalty in penalties]
            stiff = max(typical, defaults.scales(problem, weights[0]).typical)
        elif may_slice and (terms := clause_terms(problem, weights[0] / unit)):
            spaces = [Sliced(terms, problem.variables, rounded=True)]
        if not spaces:
            first = MaxSat(problem, weights[0] / unit, rounded=True, coloured=coloured)
            spaces = [first, *(first.reweighted(other / unit) for other in weights[1:])]
    else:
        ising = problem.ising()
        ising = ising._replace(
            couplings=ising.couplings / unit, fields=ising.fields / unit, offset=0
        )
        if may_slice and (terms := ising_terms(ising)):
            spaces = [Sliced(terms, problem.variables, rounded=True)]
        else:
            spaces = [Ising(ising, rounded=True, coloured=coloured)]

    size = defaults.size_of(problem)
    lanes = sliced.LANES if isinstance(spaces[0], Sliced) else LANES
    if may_slice and isinstance(spaces[0], Ising) and spaces[0].matrix is not None:
        lanes = _DENSE_WALKERS
    if jax.default_backend() != "cpu":
        lanes = max(lanes, min(_ACCELERATOR_LANES, _MOST_ACCELERATOR_NUMBERS // size // 32 * 32))
    setup = _setup(options, form, lanes)
    walkers = setup.walkers * setup.runs
    guards.require_memory(
        walkers * (problem.variables + 64) * options.thread_count * (16 if coloured else 1),
        f"a search with {walkers:,} walkers",
        "use fewer walkers or runs",
    )
    shape = _shape(problem, options, typical / unit, stiff / unit, fine / unit)
    return Layout(setup, spaces, shape, ising, size, -(-walkers // lanes))


def _setup(options: Options, form: str, lanes: int) -> Setup:
    if options.method != "sweep":
        walkers, runs = options.walkers or _STEP_WALKERS, options.runs or _STEP_RUNS
    else:
        walkers = options.walkers or lanes
        runs = options.runs or max(1, lanes // walkers)
    return Setup(options.method, form, int(walkers), int(runs))


def _shape(problem: Problem, options: Options, typical: float, stiff: float, fine: float) -> Shape:
    sweeping = options.method == "sweep"
    if options.schedule is None:
        drive, cull = (
            defaults.sweep_shape(problem, stiff, fine)
            if sweeping
            else defaults.step_shape(stiff, fine)
        )
    elif sweeping:
        drive, cull = _sampled(options.schedule, sweeping)
        drive = drive / typical
    else:
        drive, cull = _sampled(options.schedule, sweeping)
        cull = cull / typical
    if options.selection is not None:
        cull = float(options.selection) * (np.ones(KNOTS) if sweeping else cull)
    valid = all(np.isfinite(knots).all() and (knots >= 0).all() for knots in (drive, cull))
    if not valid or (sweeping and cull.any() and (np.diff(drive) < -1e-6 * drive[1:]).any()):
        raise InputError("the schedule has a negative or NaN rate, or a falling β with deaths")
    if not sweeping and not drive.any():
        raise InputError("the schedule's a is 0 throughout, so no walker would move")
    return Shape(np.maximum.accumulate(drive) if sweeping and cull.any() else drive, cull)


def _sampled(schedule: Any, sweeping: bool) -> Shape:
    """Any schedule at fixed knots, so that all of them run on one compiled program."""
    if not isinstance(schedule, Schedule) or schedule.stages is not None:
        raise InputError("schedule must come from ssmc.schedules, and have no stages")
    progress = np.linspace(0, 1, KNOTS)

    def between(knots: Any) -> np.ndarray:
        return np.interp(progress, np.linspace(0, 1, len(knots)), np.asarray(knots))

    if sweeping and isinstance(schedule, Thermal):
        return Shape(between(schedule.betas), between(schedule.selection))
    if not sweeping and isinstance(schedule, PiecewiseLinear):
        return Shape(between(schedule.a), between(schedule.b))
    times = progress * np.asarray(schedule.duration)
    if not sweeping:
        return Shape(*map(between, jax.vmap(schedule.at)(times)))
    betas = between(jax.vmap(schedule.beta)(times))
    strengths = np.asarray(jax.vmap(schedule.death_strength)(times[:-1], times[1:]))
    return Shape(betas, between(strengths / np.maximum(np.diff(betas), 1e-30)))
