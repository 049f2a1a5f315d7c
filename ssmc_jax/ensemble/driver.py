"""The one loop that takes a population through time, and the tallies it keeps on the way."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ssmc_jax.kernels import Kernel, Population, StepInfo
from ssmc_jax.pytrees import Pytree, select, take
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

    return lax.while_loop(running, advance, (population, tally))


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
    log_survival: Array
    deaths: Array
    capped: Array
    founders: Array | None

    @staticmethod
    def of(population: Population, families: bool) -> "Summary":
        founders = jnp.arange(len(population.energies), dtype=jnp.int32) if families else None
        zero = jnp.zeros((), float)
        return Summary(Best.of(population), zero, zero, jnp.asarray(False), founders)

    def after(self, population: Population, info: StepInfo) -> "Summary":
        return Summary(
            self.best.after(population, info),
            self.log_survival + info.log_survival,
            self.deaths + jnp.sum(info.died, dtype=jnp.int32),
            self.capped if info.capped is None else self.capped | info.capped,
            take(self.founders, info.parents),
        )
