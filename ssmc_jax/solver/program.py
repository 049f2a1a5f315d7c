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
from ssmc_jax.schedules.shapes import PiecewiseLinear
from ssmc_jax.solver.ladders import RUNGS
from ssmc_jax.solver.shapes import KNOTS
from ssmc_jax.spaces.base import Space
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
    first_step: Any  # 0 begins an anneal
    last_step: Any
    from_start: Any  # whether walkers begin at the start given, or at random


class Progress(NamedTuple):
    """What a call did, as one array; energies and words come beside it."""

    done: Any
    steps: Any  # summed over runs
    deaths: Any
    fault: Any


class _Tally(Pytree):
    best: Best
    deaths: Array
    lows: Array | None  # the lowest energy after each of the sweep's steps

    def after(self, population: Population, info: StepInfo) -> "_Tally":
        deaths, lows = self.deaths + jnp.sum(info.died, dtype=jnp.int32), self.lows
        if lows is not None:
            here = jnp.arange(RUNGS, dtype=jnp.int32) == (population.clock.steps - 1) % RUNGS
            lows = jnp.where(here, jnp.min(population.energies), lows)
        return _Tally(self.best.after(population, info), deaths, lows)


class _Climb(Kernel):
    """The sweep, with each step's β, deaths and sweeps read from a row of a table."""

    rungs: Array
    first_step: Array
    form: str = static()

    def step(
        self, key: Any, population: Population, space: Space, schedule: Schedule
    ) -> tuple[Population, StepInfo]:
        beta, cull, sweeps = take(self.rungs, population.clock.steps - self.first_step)
        sweep = Sweep(1.0, sweeps.astype(jnp.int32), form=self.form, _shared=True)
        after, info = sweep.sweep_and_select(Stream.of(key), population, space, beta, cull)
        return after.replace(clock=population.clock.tick(1, np.False_)), info


def advance(
    setup: Setup,
    space: Hypercube,
    knots: Array,
    start: Array,
    orders: Array,
    populations: Population,
) -> tuple[Array, Array, Array, Population]:
    """`knots` has a row for each of the sweep's `Rungs`; for other methods its columns are a, b
    and the duration. `start` is one packed string.

    Returns the `Progress`; the lowest energy after each step, at its number modulo `RUNGS`, and
    last the lowest of this call; that one's string; and the populations.
    """
    given, sweeping = Orders(*orders), setup.method == "sweep"
    schedule = PiecewiseLinear(knots[0, 2], knots[:, 0], knots[:, 1])
    kernel = (
        _Climb(knots, given.first_step, setup.form)
        if sweeping
        else resolve(setup.method, None).replace(fraction=_STEP_FRACTION)
    )

    def begin(stream: Stream) -> Population:
        drawn = space._draw(stream, setup.walkers)
        positions = drawn.replace(words=jnp.where(given.from_start, start, drawn.words))
        if sweeping:  # which evaluates energies for itself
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

        tally = _Tally(none, jnp.zeros((), jnp.int32), jnp.zeros(RUNGS) if sweeping else None)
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
    lows = jnp.append(tallies.lows[0], best.energy) if sweeping else best.energy[None]
    return jnp.array(progress, jnp.int32), lows, best.position.words, populations


def blank_arguments(setup: Setup, variables: int, real: np.dtype) -> tuple[Any, ...]:
    """Those of `advance` after the space, for a call that does nothing; made without compiling."""
    varies, words = setup.method == "birth-death", words_for(variables)
    slots = setup.walkers * (BirthDeath.capacity if varies else 1)

    def zeros(dtype: Any, *shape: int) -> Any:
        return np.zeros((setup.runs, *shape), dtype)

    populations = Population(
        PackedBits(zeros(np.uint32, slots, words), variables),
        zeros(real, slots),
        Clock(zeros(real), zeros(np.int32), zeros(np.int32), zeros(bool), zeros(real)),
        zeros(np.int32),
        zeros(bool, slots) if varies else None,
    )
    orders = np.array(Orders(0, 0, first_step=1, last_step=0, from_start=0), np.int32)
    return np.ones((KNOTS, 3), real), np.zeros(words, np.uint32), orders, populations
