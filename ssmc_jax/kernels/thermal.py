"""Kernels that move walkers at β(t) in a way that keeps Gibbs's law, and then select."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.backends import Layout, Task
from ssmc_jax.core.errors import require_choice
from ssmc_jax.core.guards import require_count
from ssmc_jax.core.pytrees import Scalar, is_traced, static
from ssmc_jax.core.randomness import Stream
from ssmc_jax.kernels.base import Law, Population, checked_time_step
from ssmc_jax.kernels.clock import Clock, Grid, Tick
from ssmc_jax.kernels.events import Events, LawKernel, Moves, thermal_scores
from ssmc_jax.kernels.selection import RESAMPLINGS, selected
from ssmc_jax.schedules import Schedule

RULES = ("metropolis", "heat-bath")
_MOST_DIFFERENCES = 2**14
_ROUNDING = 1e-5  # how far, relative to β, a flat schedule may round downhill


class ThermalKernel(LawKernel):
    """A subclass gives the moves."""

    dt: Scalar = 1.0
    sweeps: int | Array = 1
    rule: str = static(default="metropolis")
    resampling: str = static(default="bernoulli", kw_only=True)
    _scored: bool = static(default=False, kw_only=True, repr=False)
    _fixed_sweeps: int | None = static(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        checked_time_step(self.dt)
        if not is_traced(self.sweeps):
            require_count("sweeps", self.sweeps)
        require_choice("resampling", self.resampling, RESAMPLINGS)

    def _law(
        self, stream: Stream, population: Population, layout: Layout, schedule: Schedule
    ) -> tuple[Population, Events]:
        tick = Grid.of(schedule, self.dt).tick(population.clock)
        drive, cull = self.controls(schedule, population.clock.steps)
        moved, slopes = self._moved(stream.fold(1), population, layout, drive)
        after, deaths = selected(stream, moved, layout, cull, self.resampling)
        return after, Events(tick, Moves(drive, moved.energies, slopes=slopes), deaths)

    def _moved(
        self, stream: Stream, population: Population, layout: Layout, drive: Array
    ) -> tuple[Population, Array]:
        """With each walker's d log P / d drive. One at a forbidden site stays, and so dies."""
        raise NotImplementedError

    def controls(self, schedule: Schedule, steps: Array) -> Array:
        """β (or `a Δt`, for the uniform rule) and `b Δt` of one step: all its law takes."""
        grid = Grid.of(schedule, self.dt)
        now = grid.time_at(steps)
        drive = grid.dt * schedule.at(now)[0] if self.rule == "uniform" else schedule.beta(now)
        # In a long run two neighbouring times round to one, so several steps share a difference.
        block = (grid.total - 1) // _MOST_DIFFERENCES + 1
        first = steps // block * block
        count = jnp.clip(grid.total - first, 1, block)
        strength = schedule.death_strength(grid.time_at(first), grid.time_at(first + count))
        rounded = (strength < 0) & (strength >= -_ROUNDING * jnp.abs(schedule.beta(now)))
        return jnp.stack([drive, jnp.where(rounded, 0, strength) / count.astype(float)])

    @property
    def _sweeps(self) -> int | Array:
        return self._fixed_sweeps or jnp.asarray(self.sweeps, jnp.int32)

    def _with_fixed_loops(self) -> Self:
        # A user's subclass may change `sweeps` as it goes.
        is_ours = type(self).__module__.startswith(__package__)
        known = is_ours and not is_traced(self.sweeps) and not np.ndim(self.sweeps)
        return self.replace(_fixed_sweeps=int(self.sweeps)) if known else self

    def _scores(self, events: Events) -> Array | None:
        return thermal_scores(events, self.resampling) if self._scored else None

    def _exposure(self, schedule: Schedule, clock: Clock, dt: Array) -> Array:
        return self.controls(schedule, clock.steps - 1)[1]

    @property
    def _follows(self) -> Law:
        return Law.THERMAL

    @property
    def _in_lockstep(self) -> bool:
        return True


class Rung(LawKernel):
    """One β of population annealing. It selects first, so walkers are read freshly moved."""

    kernel: ThermalKernel
    beta: Array
    rise: Array  # from the β before

    def _law(
        self, stream: Stream, population: Population, layout: Layout, schedule: Schedule
    ) -> tuple[Population, Events]:
        chosen, deaths = selected(stream, population, layout, self.rise, self.kernel.resampling)
        after, _ = self.kernel._moved(stream.fold(1), chosen, layout, self.beta)
        tick = Tick(self.rise, population.clock.tick(1, False), jnp.asarray(False))
        return after, Events(tick, Moves(self.beta, after.energies), deaths)

    @property
    def _task(self) -> Task:
        return self.kernel._task


def scored(kernel: ThermalKernel) -> ThermalKernel:
    """The same kernel, but its steps give scores."""
    return kernel.replace(_scored=True)
