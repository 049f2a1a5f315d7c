"""The solver's one compiled function: carry an anneal on for some steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.ensemble.driver import Best, drive
from ssmc_jax.guards import merge_faults
from ssmc_jax.kernels import BirthDeath, Kernel, Population, StepInfo, Sweep, resolve
from ssmc_jax.kernels.base import Start
from ssmc_jax.kernels.clock import Clock
from ssmc_jax.pytrees import Pytree, static, take
from ssmc_jax.randomness import Stream
from ssmc_jax.schedules import Schedule
from ssmc_jax.schedules.shapes import PiecewiseLinear, Thermal
from ssmc_jax.solver.defaults import KNOTS
from ssmc_jax.spaces.bits import Hypercube
from ssmc_jax.spaces.packed import PackedBits, words_for

_STEP_FRACTION = 0.9  # of the longest valid time step: the solver wants progress, not accuracy


class Setup(Pytree):
    method: str = static()
    form: str = static()
    walkers: int = static()
    runs: int = static()


class Orders(NamedTuple):
    """What a call is to do. It travels as one array, since each argument has a price."""

    salt_low: Any
    salt_high: Any
    sweeps: Any  # in a step
    first_step: Any  # 0 begins an anneal
    last_step: Any
    from_start: Any  # whether walkers begin at the start given, or at random


class Progress(NamedTuple):
    """What a call did, as one array; the best energy and its words come beside it."""

    done: Any
    steps: Any  # summed over runs
    deaths: Any
    fault: Any


class _Tally(Pytree):
    best: Best
    deaths: Array

    def after(self, population: Population, info: StepInfo) -> "_Tally":
        deaths = self.deaths + jnp.sum(info.died, dtype=jnp.int32)
        return _Tally(self.best.after(population, info), deaths)


def advance(
    setup: Setup,
    space: Hypercube,
    knots: Array,
    start: Array,
    orders: Array,
    populations: Population,
) -> tuple[Array, Array, Array, Population]:
    """`knots` is a `Shape` and the duration; `start` is one packed string.

    Returns the `Progress`, the lowest energy of this call and its string, and the populations.
    """
    given = Orders(*orders)
    kernel, schedule = _kernel_and_schedule(setup, given.sweeps, knots)

    def begin(stream: Stream) -> Population:
        drawn = space._draw(stream, setup.walkers)
        positions = drawn.replace(words=jnp.where(given.from_start, start, drawn.words))
        if setup.method == "sweep":  # which evaluates energies for itself
            return Population(positions, jnp.zeros(setup.walkers), Clock.zero(), jnp.int32(0))
        return kernel.init(stream, space, schedule, Start(setup.walkers, sites=positions.unpack()))

    def run(number: Any, population: Population) -> tuple[Population, _Tally]:
        salt = Stream(given.salt_low.astype(jnp.uint32), given.salt_high.astype(jnp.uint32))
        stream = salt.fold(number)
        population = lax.cond(
            given.first_step == 0, lambda: begin(stream.fold(-1)), lambda: population
        )
        none = Best(PackedBits(start, space.variables), jnp.asarray(jnp.inf, float))

        def paused(population: Population, _: _Tally) -> Array:
            return population.clock.steps >= given.last_step

        tally = _Tally(none, jnp.zeros((), jnp.int32))
        return drive(stream, kernel, space, schedule, population, tally, paused)

    if setup.runs == 1:  # batching would double the time to trace
        ends = run(np.int32(0), jax.tree.map(lambda leaf: leaf[0], populations))
        populations, tallies = jax.tree.map(lambda leaf: leaf[None], ends)
    else:
        populations, tallies = jax.vmap(run)(np.arange(setup.runs, dtype=np.int32), populations)
    best = take(tallies.best, jnp.argmin(tallies.best.energy))
    steps = jnp.maximum(populations.clock.steps - given.first_step, 0)
    progress = Progress(
        jnp.all(populations.done),
        jnp.sum(steps),
        jnp.sum(tallies.deaths),
        merge_faults(populations.fault),
    )
    return jnp.array(progress, jnp.int32), best.energy, best.position.words, populations


def _kernel_and_schedule(setup: Setup, sweeps: Array, knots: Array) -> tuple[Kernel, Schedule]:
    drives, culls, duration = knots[:KNOTS], knots[KNOTS:-1], knots[-1]
    if setup.method == "sweep":
        return Sweep(1.0, sweeps, form=setup.form, _shared=True), Thermal(duration, drives, culls)
    kernel = resolve(setup.method, None).replace(fraction=_STEP_FRACTION)
    return kernel, PiecewiseLinear(duration, drives, culls)


def blank_populations(setup: Setup, variables: int) -> Population:
    """Something of the right shapes for an anneal's first call, made without compiling."""
    varies = setup.method == "birth-death"
    slots = setup.walkers * (BirthDeath.capacity if varies else 1)
    real = jax.dtypes.canonicalize_dtype(float)

    def zeros(dtype: Any, *shape: int) -> Any:
        return np.zeros((setup.runs, *shape), dtype)

    return Population(
        PackedBits(zeros(np.uint32, slots, words_for(variables)), variables),
        zeros(real, slots),
        Clock(zeros(real), zeros(np.int32), zeros(np.int32), zeros(bool), zeros(real)),
        zeros(np.int32),
        zeros(bool, slots) if varies else None,
    )
