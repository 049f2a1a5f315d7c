"""What every kernel shares: its state, what a step tells, and the start."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.choices import Choices
from ssmc_jax.guards import Fault, flag
from ssmc_jax.kernels.clock import Clock
from ssmc_jax.pytrees import Pytree, static, take
from ssmc_jax.randomness import Stream
from ssmc_jax.schedules import Schedule
from ssmc_jax.spaces.base import Space
from ssmc_jax.spaces.packed import sites_of


class Law(enum.IntEnum):
    """What a large population follows under a kernel."""

    UNKNOWN = 0  # a user's kernel
    HEAT = 1  # the heat equation of the schedule's a and b
    THERMAL = 2  # sweeps that keep Gibbs's law at its β
    OTHER = 3


class Population(Pytree):
    """The state of one run. Every array but the clock's has one entry a walker."""

    positions: Any  # sites as the kernels hold them
    energies: Array
    clock: Clock
    fault: Array
    alive: Array | None = None  # only where the population's size changes

    @property
    def sites(self) -> Any:
        return sites_of(self.positions)

    @property
    def time(self) -> Array:
        return self.clock.time

    @property
    def done(self) -> Array:
        return self.clock.done


class StepInfo(Pytree):
    """What one step did."""

    dt: Array
    parents: Array  # the slot that each walker descends from: its own, unless it respawned
    died: Array
    log_survival: Array  # the step's factor in the mass of ψ, as a logarithm
    scores: Array | None = None  # (walkers, 2): each outcome's d log P / d controls
    capped: Array | None = None  # whether a birth found no free slot


class Start(Pytree):
    """Where walkers begin: given sites, a distribution over numbered sites, or the default."""

    walkers: int = static()
    distribution: Any = None
    sites: Any = None  # one a walker
    runs: int | None = static(default=None)  # if `sites` has a population for each of so many
    _choices: Choices | None = None

    def __post_init__(self) -> None:
        if (weights := self.distribution) is not None:
            with np.errstate(invalid="ignore"):  # a bad start is a fault of the run
                self._set(_choices=Choices.of(weights, np.array([0, len(weights)])))

    def require_runs(self, runs: int) -> int:
        if self.runs not in (None, runs):
            raise ValueError(
                f"start_sites has the walkers of {self.runs} runs: pass runs={self.runs}"
            )
        return runs

    def of_run(self, number: Any) -> "Start":
        if self.runs is None:
            return self
        if number is None:
            raise ValueError(
                f"start_sites has the walkers of {self.runs} runs, and this is one run: give it "
                "one population, or use ssmc.simulate"
            )
        return Start(self.walkers, None, take(self.sites, number))

    def is_uniform(self) -> Array:
        if self.distribution is not None:
            return jnp.all(self.distribution == self.distribution[0])
        return jnp.asarray(self.sites is None)

    def draw(self, stream: Stream, space: Space) -> tuple[Any, Array]:
        """Positions, and whether they are valid."""
        if self.sites is not None:
            sites = jax.tree.map(jnp.asarray, self.sites)
            return space._encode(sites), space._contains(sites)
        if (sites := self._choices) is None:
            return space._draw(stream, self.walkers), jnp.asarray(True)
        indices = sites.draw(stream, jnp.zeros(self.walkers, jnp.int32))
        valid = (
            jnp.all(self.distribution >= 0) & (sites.totals[0] > 0) & jnp.isfinite(sites.totals[0])
        )
        return space._encode(jax.vmap(space.site_at)(indices)), valid


class Kernel(Pytree):
    """One step of one population, as two pure functions. A key may be a JAX key or a `Stream`."""

    def init(self, key: Any, space: Space, schedule: Schedule, start: Start) -> Population:
        positions, valid = start.draw(Stream.of(key), space)
        energies = space._energies(positions)
        fault = (
            flag(Fault.BAD_START, ~valid)
            | flag(Fault.NAN_ENERGY, ~jnp.isfinite(energies) & valid)
            | flag(Fault.NEGATIVE_RATE, space._negative_rate() | ~(schedule.duration > 0))
        )
        return Population(positions, energies, Clock.zero(), fault)

    def step(
        self, key: Any, population: Population, space: Space, schedule: Schedule
    ) -> tuple[Population, StepInfo]:
        raise NotImplementedError

    @property
    def _law(self) -> Law:
        return Law.UNKNOWN

    @property
    def _in_lockstep(self) -> bool:
        """Whether the clock follows from the schedule alone."""
        return False

    def _exposure(self, schedule: Schedule, clock: Clock, dt: Array) -> Array:
        """`b Δt` of the step that ended at this clock: the price of a unit of energy."""
        return dt * schedule.at(clock.time - dt / 2)[1]


def checked_time_step(dt: Any) -> None:
    if np.ndim(dt) or not (isinstance(dt, jax.core.Tracer) or 0 < dt < np.inf):
        raise ValueError(f"dt must be one number above 0; got {dt}")


def space_now(space: Space, schedule: Schedule, clock: Clock) -> Space:
    """The space with the edges in use at this time."""
    return space if schedule.stages is None else space.at_stage(clock.stage)
