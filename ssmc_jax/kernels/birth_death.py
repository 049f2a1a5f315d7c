"""Walkers above the population's mean energy die, and those below it duplicate."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ssmc_jax.choices import exclusive_events
from ssmc_jax.guards import Fault, flag, require_count
from ssmc_jax.kernels.base import Population, Start, StepInfo, space_now
from ssmc_jax.kernels.selection import nth_true
from ssmc_jax.kernels.step import EulerKernel
from ssmc_jax.native import computed
from ssmc_jax.pytrees import static, take
from ssmc_jax.randomness import Stream
from ssmc_jax.schedules import Schedule
from ssmc_jax.spaces.base import Space


class BirthDeath(EulerKernel):
    """A walker moves as in `Step`, or with probability `Δt b |W_x - mean|` dies or duplicates.

    The mean is raised by `(max - min)(N₀ - N) / 2N₀`, which holds the size N near `walkers`.
    Arrays have `capacity × walkers` slots: `alive` marks those in use, and `capped` says that a
    birth was lost for want of one.
    """

    capacity: int = static(default=2)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("capacity", self.capacity)

    def init(self, key: Any, space: Space, schedule: Schedule, start: Start) -> Population:
        population = super().init(key, space, schedule, start)
        slots = jnp.arange(self.capacity * start.walkers, dtype=jnp.int32)
        return _copied(population, slots % start.walkers).replace(alive=slots < start.walkers)

    def step(
        self, key: Any, population: Population, space: Space, schedule: Schedule
    ) -> tuple[Population, StepInfo]:
        if (alive := population.alive) is None:
            raise ValueError("this population has no free slots: start it with the same kernel")
        stream, space = Stream.of(key), space_now(space, schedule, population.clock)
        a, b = schedule.at(population.time)
        lowest, excess, pivot = self._pivot(population.energies, alive)
        moves = jnp.where(alive, a * space._out_rates(population.positions), 0)
        events = jnp.where(alive, b * jnp.abs(excess - pivot), 0)
        dt, clock, fault = self._time_step(population.clock, schedule, moves, events)

        struck, moved = computed(exclusive_events(stream, dt * events, dt * moves))
        died, split = struck & (excess > pivot), struck & (excess < pivot)
        positions, energies = space._jump(
            stream.fold(1), population.positions, population.energies, moved
        )
        extinct = jnp.all(died == alive)
        fault |= flag(Fault.NAN_ENERGY, ~jnp.isfinite(energies)) | flag(Fault.EXTINCT, extinct)
        fault |= flag(Fault.NEGATIVE_RATE, ~(b >= 0))
        after = Population(positions, energies, clock, population.fault | fault)
        parents, now_alive, capped = _births(alive & (~died | extinct), split)

        growth = (jnp.sum(split) - jnp.sum(died)) / jnp.sum(alive)
        log_survival = jnp.log1p(growth) - dt * b * (lowest + pivot)
        info = StepInfo(dt, parents, died, log_survival, capped=capped)
        return _copied(after, parents).replace(alive=now_alive), info

    def _pivot(self, energies: Array, alive: Array) -> tuple[Array, Array, Array]:
        """The lowest energy and, measured from it so that ties are exact, each one and the mean."""
        lowest = jnp.min(jnp.where(alive, energies, jnp.inf))
        excess, size = jnp.where(alive, energies - lowest, 0), jnp.sum(alive)
        wanted = len(alive) // self.capacity
        nudge = jnp.max(excess) * (wanted - size) / (2 * wanted)
        return lowest, excess, jnp.sum(excess) / size + nudge


def _births(kept: Array, split: Array) -> tuple[Array, Array, Array]:
    """Each slot's parent, which slots are in use, and whether the free ones ran out."""
    births, free_rank = jnp.sum(split, dtype=jnp.int32), jnp.cumsum(~kept, dtype=jnp.int32) - 1
    born = ~kept & (free_rank < births)
    slots = jnp.arange(len(kept), dtype=jnp.int32)
    parents = jnp.where(born, nth_true(split, jnp.where(born, free_rank, 0)), slots)
    return parents, kept | born, births > free_rank[-1] + 1


def _copied(population: Population, slots: Array) -> Population:
    positions, energies = take(*computed(((population.positions, population.energies), slots)))
    return population.replace(positions=positions, energies=energies)
