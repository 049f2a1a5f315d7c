"""The tuned path on bit strings: offer every bit a flip, then let costly walkers die."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.backends import FORMS, Acceptance, Layout, StringLayout, Task
from ssmc_jax.core.errors import require_choice
from ssmc_jax.core.guards import require_count
from ssmc_jax.core.pytrees import Scalar, is_traced, static
from ssmc_jax.core.randomness import Stream
from ssmc_jax.kernels.base import Law, Population, checked_time_step
from ssmc_jax.kernels.clock import Clock, Grid
from ssmc_jax.kernels.events import Deaths, Events, LawKernel, Moves, sweep_scores
from ssmc_jax.kernels.selection import respawn
from ssmc_jax.schedules import Schedule

RULES = ("metropolis", "heat-bath", "uniform")
_MOST_DIFFERENCES = 2**14
_ROUNDING = 1e-5  # how far, relative to β, a flat schedule may round downhill


class Sweep(LawKernel):
    """`sweeps` passes over the bits at `β(t)`; then a walker dies with `1 - exp(-bΔt (W - m))`.

    rule: "metropolis" (ties go either way), "heat-bath", or "uniform", the paper's driver, which
        ignores β and flips each bit at `a × flip_rate`.
    form: "sequential" visits one variable at a time, "colour" a class that shares no term, and
        "auto" takes the first on a CPU and the second elsewhere.
    """

    dt: Scalar = 1.0
    sweeps: int | Array = 1
    rule: str = static(default="metropolis")
    form: str = static(default="auto")
    _scored: bool = static(default=False, kw_only=True, repr=False)
    _shared: bool = static(default=False, kw_only=True, repr=False)  # see `Acceptance`
    _fixed_sweeps: int | None = static(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        checked_time_step(self.dt)
        if not is_traced(self.sweeps):
            require_count("sweeps", self.sweeps)
        require_choice("rule", self.rule, RULES)
        require_choice("form", self.form, FORMS)

    def _law(
        self, stream: Stream, population: Population, layout: Layout, schedule: Schedule
    ) -> tuple[Population, Events]:
        if not isinstance(layout, StringLayout):
            raise TypeError("the sweep needs bit strings, such as those of ssmc.space_of")
        tick = Grid.of(schedule, self.dt).tick(population.clock)
        drive, cull = self.controls(schedule, population.clock.steps)
        flip = self._flip_uniformly if self.rule == "uniform" else self._flip_thermally
        swept, slopes = flip(stream.fold(1), population, layout, drive)

        lowest = jnp.min(swept.energies)
        risks = -jnp.expm1(-cull * (excess := swept.energies - lowest))
        died = stream.uniform(risks.shape).astype(risks.dtype) < risks
        after, parents = respawn(stream.fold(2), swept, died)

        deaths = Deaths(cull, lowest, excess, jnp.mean(risks), died, parents)
        return after, Events(tick, Moves(drive, swept.energies, slopes=slopes), deaths)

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

    def _flip_uniformly(
        self, stream: Stream, population: Population, layout: StringLayout, drive: Array
    ) -> tuple[Population, Array]:
        rate = 2 * layout.flip_rate * jnp.asarray(self.sweeps, float)
        chance = -jnp.expm1(-rate * drive) / 2
        flips = stream.uniform((len(population.energies), layout.variables)).astype(float) < chance
        positions = layout.flip(population.positions, flips)
        surprise = jnp.sum(flips, axis=1, dtype=float) - layout.variables * chance
        slopes = jnp.where(chance > 0, surprise * rate * (0.5 - chance) / (chance - chance**2), 0)
        return population.replace(positions=positions, energies=layout.energies(positions)), slopes

    def _flip_thermally(
        self, stream: Stream, population: Population, layout: StringLayout, beta: Array
    ) -> tuple[Population, Array]:
        positions, walkers = population.positions, len(population.energies)
        streams, betas = stream.fold(np.arange(walkers, dtype=np.uint32)), jnp.full(walkers, beta)
        acceptance = Acceptance(streams, betas, self.rule, self._scored, self._shared)
        sweeps, energies = (
            jnp.asarray(self._fixed_sweeps or self.sweeps, jnp.int32),
            population.energies,
        )
        words, energies, slopes = layout.sweep(sweeps, positions.words, energies, acceptance)
        positions = positions.replace(words=words)
        return population.replace(positions=positions, energies=energies), slopes

    def _with_fixed_loops(self) -> Self:
        # A subclass may change `sweeps` as it goes.
        known = type(self) is Sweep and not is_traced(self.sweeps) and not np.ndim(self.sweeps)
        return self.replace(_fixed_sweeps=int(self.sweeps)) if known else self

    def _scores(self, events: Events) -> Array | None:
        return sweep_scores(events) if self._scored else None

    def _exposure(self, schedule: Schedule, clock: Clock, dt: Array) -> Array:
        return self.controls(schedule, clock.steps - 1)[1]

    @property
    def _task(self) -> Task:
        return Task() if self.rule == "uniform" else Task(self.form, self._scored)

    @property
    def _follows(self) -> Law:
        return Law.HEAT if self.rule == "uniform" else Law.THERMAL

    @property
    def _in_lockstep(self) -> bool:
        return True


def scored(sweep: Sweep) -> Sweep:
    """The same sweep, but its steps give scores."""
    return sweep.replace(_scored=True)


def sharing_thresholds(sweep: Sweep) -> Sweep:
    """The same law for each walker, and faster, but walkers are no longer independent."""
    return sweep.replace(_shared=True)
