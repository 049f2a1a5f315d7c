"""The one loop that takes a population through time, and the tallies it keeps on the way."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ssmc_jax.guards import merged_over_vmap
from ssmc_jax.kernels import Kernel, Population, StepInfo
from ssmc_jax.kernels.base import Law
from ssmc_jax.kernels.clock import Clock, added
from ssmc_jax.pytrees import Pytree, select, static, take
from ssmc_jax.randomness import Stream
from ssmc_jax.schedules import Schedule
from ssmc_jax.spaces.base import Space


def drive(
    stream: Stream,
    kernel: Kernel,
    space: Space,
    schedule: Schedule,
    population: Population,
    tally: Any,
    pause: Callable[[Population, Any], Array] | None = None,
) -> tuple[Population, Any]:
    """Step until the population is done, or `pause(population, tally)` holds.

    `tally.after(population, info)` gives the tally after each step. A step's random numbers
    depend on its number alone, so pausing and going on changes nothing.
    """

    def running(carry: tuple[Population, Any]) -> Array:
        return ~carry[0].done if pause is None else ~carry[0].done & ~pause(*carry)

    def advance(carry: tuple[Population, Any]) -> tuple[Population, Any]:
        population, tally = carry
        key = stream.fold(population.clock.steps)
        population, info = kernel.step(key, population, space, schedule)
        return population, tally.after(population, info)

    if (every := space._recount_every) is None or kernel._law == Law.THERMAL:
        return lax.while_loop(running, advance, (population, tally))

    def stretch(carry: tuple[Population, Any]) -> tuple[Population, Any]:
        first = carry[0].clock.steps // every * every
        carry = recounted(carry[0], space), carry[1]
        return lax.while_loop(
            lambda c: running(c) & (c[0].clock.steps - first < every), advance, carry
        )

    return lax.while_loop(running, stretch, (population, tally))


def recounted(population: Population, space: Space) -> Population:
    """Every so many steps energies are counted afresh, lest their rounding add up."""
    steps = population.clock.steps
    due = (steps > 0) & (steps % space._recount_every == 0)

    def recount() -> Array:
        return jnp.where(due, space._energies(population.positions), population.energies)

    anywhere = merged_over_vmap(due.astype(jnp.int32)) != 0
    return population.replace(energies=lax.cond(anywhere, recount, lambda: population.energies))


class Best(Pytree):
    """The lowest energy seen between steps, and where."""

    position: Any
    energy: Array

    @staticmethod
    def of(population: Population) -> "Best":
        energies = population.energies
        if population.alive is not None:
            energies = jnp.where(population.alive, energies, jnp.inf)
        lowest, slots = jnp.min(energies), jnp.arange(len(energies), dtype=jnp.int32)
        slot = jnp.max(jnp.where(energies == lowest, slots, 0))  # cheaper than argmin on a CPU
        return Best(take(population.positions, slot), lowest)

    def after(self, population: Population, info: StepInfo) -> "Best":
        now = Best.of(population)
        return select(now.energy < self.energy, now, self)


class Summary(Pytree):
    """What `simulate` keeps."""

    best: Best
    sums: Array  # of the logarithms of survival, the deaths, and `b Δt`
    lost: Array  # from them, by rounding
    capped: Array
    founders: Array | None
    exposure: Callable[[Clock, Array], Array] | None = static(default=None)  # during a drive

    @staticmethod
    def of(population: Population, families: bool) -> "Summary":
        founders = jnp.arange(len(population.energies), dtype=jnp.int32) if families else None
        zeros = jnp.zeros(3, float)
        return Summary(Best.of(population), zeros, zeros, jnp.asarray(False), founders)

    def after(self, population: Population, info: StepInfo) -> "Summary":
        exposure = 0.0 if self.exposure is None else self.exposure(population.clock, info.dt)
        deaths = jnp.sum(info.died, dtype=jnp.int32)
        terms = jnp.stack([jnp.asarray(x, float) for x in (info.log_survival, deaths, exposure)])
        return Summary(
            self.best.after(population, info),
            *added(self.sums, self.lost, terms),
            self.capped if info.capped is None else self.capped | info.capped,
            take(self.founders, info.parents),
            self.exposure,
        )
