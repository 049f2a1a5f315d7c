"""The tuned path on bit strings: offer every bit a flip, then let costly walkers die."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap

from ssmc_jax.guards import Fault, flag, require_count
from ssmc_jax.kernels.base import Kernel, Law, Population, StepInfo, checked_time_step
from ssmc_jax.kernels.clock import Clock, Grid
from ssmc_jax.kernels.movers import colour, dense, fields, generic, sequential, sliced
from ssmc_jax.kernels.movers.offers import Job, Moved, Offers, Walkers
from ssmc_jax.kernels.selection import respawn
from ssmc_jax.pooling import pooled
from ssmc_jax.pytrees import is_traced, static
from ssmc_jax.randomness import Stream
from ssmc_jax.schedules import Schedule
from ssmc_jax.spaces.base import Space
from ssmc_jax.spaces.bits import Hypercube
from ssmc_jax.spaces.ising import Ising
from ssmc_jax.spaces.lanes import LANES
from ssmc_jax.spaces.packed import PackedBits
from ssmc_jax.spaces.sliced import Sliced
from ssmc_jax.spaces.sparse import Sparse

RULES = ("metropolis", "heat-bath", "uniform")
FORMS = ("auto", "sequential", "colour")
_MOST_DIFFERENCES = 2**14
_ROUNDING = 1e-5  # how far, relative to β, a flat schedule may round downhill


def resolve_form(form: str) -> str:
    if form != "auto":
        return form
    return "sequential" if jax.default_backend() == "cpu" else "colour"


class Sweep(Kernel):
    """`sweeps` passes over the bits at `β(t)`; then a walker dies with `1 - exp(-bΔt (W - m))`.

    rule: "metropolis" (ties go either way), "heat-bath", or "uniform", the paper's driver, which
        ignores β and flips each bit at `a × flip_rate`.
    form: "sequential" visits one variable at a time, "colour" a class that shares no term, and
        "auto" takes the first on a CPU and the second elsewhere.
    """

    dt: Any = 1.0
    sweeps: Any = 1
    rule: str = static(default="metropolis")
    form: str = static(default="auto")
    _scored: bool = static(default=False, kw_only=True, repr=False)
    _shared: bool = static(default=False, kw_only=True, repr=False)  # see `Offers`

    def __post_init__(self) -> None:
        checked_time_step(self.dt)
        if not is_traced(self.sweeps):
            require_count("sweeps", self.sweeps)
        for name, value, known in (("rule", self.rule, RULES), ("form", self.form, FORMS)):
            if value not in known:
                raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(known)}")

    def step(
        self, key: Any, population: Population, space: Space, schedule: Schedule
    ) -> tuple[Population, StepInfo]:
        steps, grid = population.clock.steps, Grid.of(schedule, self.dt)
        drive, cull = self.controls(schedule, steps)
        after, info = self.sweep_and_select(Stream.of(key), population, space, drive, cull)
        slack = _ROUNDING * jnp.abs(schedule.beta(population.time))
        fault = (
            after.fault | grid.fault | flag(Fault.NEGATIVE_RATE, ~(drive >= 0) | ~(cull >= -slack))
        )
        return after.replace(clock=grid.clock_at(steps + 1), fault=fault), info.replace(dt=grid.dt)

    def sweep_and_select(
        self, stream: Stream, population: Population, space: Space, drive: Array, cull: Array
    ) -> tuple[Population, StepInfo]:
        """A step with these `controls`, which leaves the clock alone."""
        if not isinstance(space, Hypercube):
            raise TypeError(f"the sweep needs bit strings, not a {type(space).__name__}")
        move = self._flip_uniformly if self.rule == "uniform" else self._flip_thermally
        words, energies, move_scores = move(stream.fold(1), population, space, drive)

        lowest = jnp.min(energies)
        excess = energies - lowest
        risk = -jnp.expm1(-cull * excess)
        died = stream.uniform(excess.shape) < risk
        fault = population.fault | flag(Fault.NAN_ENERGY, ~jnp.isfinite(energies))
        after = Population(
            population.positions.replace(words=words), energies, population.clock, fault
        )
        after, parents = respawn(stream.fold(2), after, died)

        log_survival = jnp.log1p(-jnp.mean(risk)) - cull * lowest
        cull_scores = jnp.where(cull > 0, excess * (jnp.where(died, 1 / risk, 0) - 1), 0)
        scores = jnp.stack([move_scores, cull_scores], axis=-1) if self._scored else None
        return after, StepInfo(self.dt, parents, died, log_survival, scores)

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
        return jnp.stack([drive, strength / count.astype(float)])

    @property
    def _law(self) -> Law:
        return Law.HEAT if self.rule == "uniform" else Law.THERMAL

    @property
    def _in_lockstep(self) -> bool:
        return True

    def _exposure(self, schedule: Schedule, clock: Clock, dt: Array) -> Array:
        return self.controls(schedule, clock.steps - 1)[1]

    def _flip_uniformly(
        self, stream: Stream, population: Population, space: Hypercube, drive: Array
    ) -> Moved:
        rate = 2 * space.flip_rate * self.sweeps
        chance = -jnp.expm1(-rate * drive) / 2
        flips = stream.uniform((len(population.energies), space.variables)) < chance
        words = population.positions.words ^ PackedBits.pack(flips).words
        surprise = jnp.sum(flips, axis=1) - space.variables * chance
        scores = surprise / (chance * (1 - chance)) * rate * (0.5 - chance)
        energies = space._energies(population.positions.replace(words=words))
        return Moved(words, energies, jnp.where(chance > 0, scores, 0))

    def _flip_thermally(
        self, stream: Stream, population: Population, space: Hypercube, beta: Array
    ) -> Moved:
        walkers, words = len(population.energies), population.positions.words
        streams = stream.fold(np.arange(walkers, dtype=np.uint32))
        offers = Offers(streams, jnp.full(walkers, beta), self.rule, self._scored, self._shared)
        sweeps = jnp.asarray(self.sweeps, jnp.int32)
        if isinstance(space, Sparse | Sliced):
            return self._mover(space)(
                Job(jax.tree.map(jnp.asarray, space), sweeps), Walkers(words, offers)
            )
        if self.form == "colour":
            raise ValueError("colour classes need a space from ssmc.space_of; use form='auto'")
        return generic.move(space, sweeps, words, offers, population.energies)

    def _mover(self, space: Sparse | Sliced) -> Callable[[Job[Any], Walkers], Moved]:
        if isinstance(space, Sliced):
            if self.rule != "metropolis" or self.form == "colour" or self._scored:
                raise ValueError(
                    "a bit-sliced space has the sequential Metropolis sweep only, and no "
                    "gradient through ssmc.expectation: leave bit_sliced out"
                )
            move = pooled(sliced.move, sliced.LANES)
            # Lanes read one list of thresholds, so independent runs must not share a row.
            return move if self._shared else sequential_vmap(move)
        in_parallel = resolve_form(self.form) == "colour"
        if isinstance(space, Ising) and space.matrix is not None:
            # A score needs every offer, taken or not.
            return pooled(dense.move if in_parallel or self._scored else fields.move)
        if in_parallel:
            return pooled(colour.move)
        return pooled(sequential.move, LANES)
