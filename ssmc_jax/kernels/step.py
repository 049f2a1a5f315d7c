"""The paper's simulation: one Euler step of the heat equation, for a population."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ssmc_jax.choices import exclusive_events
from ssmc_jax.errors import warn
from ssmc_jax.guards import Fault, flag
from ssmc_jax.kernels.base import Kernel, Law, Population, StepInfo, checked_time_step, space_now
from ssmc_jax.kernels.clock import Clock, Grid
from ssmc_jax.kernels.selection import respawn
from ssmc_jax.native import computed
from ssmc_jax.pytrees import is_traced, select, static
from ssmc_jax.randomness import Stream
from ssmc_jax.schedules import Schedule
from ssmc_jax.spaces.base import Space

_FRACTION = 0.1
_ROUNDING = 1e-5  # how far past 1 a sum of probabilities may round


class EulerKernel(Kernel):
    """A kernel whose probabilities are rates times Δt.

    With `dt=None`, Δt is `fraction` of the longest step that keeps them all probabilities.
    """

    dt: Any = None
    fraction: Any = _FRACTION

    def __post_init__(self) -> None:
        if self.dt is not None:
            checked_time_step(self.dt)
        if not is_traced(self.fraction) and not 0 < self.fraction <= 1:
            raise ValueError(f"fraction must be above 0 and at most 1; got {self.fraction}")
        if self.dt is not None and not is_traced(self.fraction) and self.fraction != _FRACTION:
            warn("fraction is for an adaptive time step: with a dt it is ignored")

    @property
    def _law(self) -> Law:
        return Law.HEAT

    @property
    def _in_lockstep(self) -> bool:
        return self.dt is not None

    def _time_step(
        self, clock: Clock, schedule: Schedule, moves: Array, events: Array
    ) -> tuple[Array, Clock, Array]:
        """Δt, the clock after it, and any faults, given each walker's rates of two kinds."""
        total = computed(moves + events)
        fault = flag(Fault.NEGATIVE_RATE, ~(moves >= 0) | (events < 0))
        if self.dt is None:
            dt = jnp.minimum(self.fraction / jnp.abs(jnp.max(total)), clock.room(schedule))
            later, late = clock.advance(schedule, dt)
            return dt, later.replace(done=later.done | (fault != 0)), fault | late
        grid = Grid.of(schedule, self.dt)
        fault |= flag(Fault.TIME_STEP_TOO_LARGE, grid.dt * total > 1 + _ROUNDING) | grid.fault
        return grid.dt, grid.clock_at(clock.steps + 1), fault


class Step(EulerKernel):
    """A walker at x moves to y with probability `Δt a rates[y, x]`, dies with `Δt b (W_x - m)`,
    or stays; m is the lowest energy in the population, and the dead copy survivors.

    `skip_idle` is the paper's jump to the next stage when nothing happened. It changes the law.
    """

    skip_idle: bool = static(default=False)

    @property
    def _law(self) -> Law:
        return Law.OTHER if self.skip_idle else Law.HEAT

    @property
    def _in_lockstep(self) -> bool:
        return self.dt is not None and not self.skip_idle

    def step(
        self, key: Any, population: Population, space: Space, schedule: Schedule
    ) -> tuple[Population, StepInfo]:
        stream, space = Stream.of(key), space_now(space, schedule, population.clock)
        a, b = schedule.at(population.time)
        lowest = jnp.min(population.energies)
        out_rates, excess = space._out_rates(population.positions), population.energies - lowest
        dt, clock, fault = self._time_step(population.clock, schedule, a * out_rates, b * excess)

        died, moved = exclusive_events(stream, dt * b * excess, dt * a * out_rates)
        positions, energies = space._jump(
            stream.fold(1), population.positions, population.energies, moved
        )
        if self.skip_idle:
            clock = self._skipped(population.clock, clock, schedule, ~jnp.any(moved | died))
        fault |= flag(Fault.NAN_ENERGY, ~jnp.isfinite(energies))
        fault |= flag(Fault.NEGATIVE_RATE, ~(b >= 0))
        after = Population(positions, energies, clock, population.fault | fault)
        after, parents = respawn(stream.fold(2), after, died)

        log_survival = jnp.log1p(-dt * b * jnp.mean(excess)) - dt * b * lowest
        scores = _scores(dt * a, dt * b, out_rates, excess, moved, died)
        return after, StepInfo(dt, parents, died, log_survival, scores)

    def controls(self, schedule: Schedule, steps: Array) -> Array:
        """`a Δt` and `b Δt` of one step: all that its law takes from the schedule."""
        grid = Grid.of(schedule, self.dt)
        return grid.dt * jnp.stack(schedule.at(grid.time_at(steps)))

    def _skipped(self, before: Clock, after: Clock, schedule: Schedule, idle: Array) -> Clock:
        if schedule.stages is None:
            raise ValueError("skip_idle jumps to the next stage: use it with schedules.staged")
        if self.dt is None:
            border, _ = before.advance(schedule, jnp.asarray(jnp.inf))
        else:
            grid = Grid.of(schedule, self.dt)
            border = grid.clock_at((before.stage + 1) * grid.per_stage)
        return select(idle, border, after)


def _scores(
    drive: Array, cull: Array, out_rates: Array, excess: Array, moved: Array, died: Array
) -> Array:
    stay = jnp.maximum(1 - drive * out_rates - cull * excess, 1e-12)

    def score(control: Array, happened: Array, rate: Array) -> Array:
        seen = jnp.where(happened, 1 / control, jnp.where(moved | died, 0, -rate / stay))
        return jnp.where(control > 0, seen, 0)  # at 0 the event never happens, so tells nothing

    return jnp.stack([score(drive, moved, out_rates), score(cull, died, excess)], axis=-1)
