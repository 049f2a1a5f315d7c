"""Kernels that take a population down a tree, one level a step."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmc_jax.guards import Fault, flag
from ssmc_jax.kernels.base import Kernel, Population, Start, StepInfo
from ssmc_jax.kernels.selection import nth_true, respawn
from ssmc_jax.native import computed
from ssmc_jax.pytrees import select, take
from ssmc_jax.randomness import Stream
from ssmc_jax.schedules import Schedule
from ssmc_jax.trees.base import Tree

_MOST_COMPARED_IN_PAIRS = 512


class GoWithTheWinners(Kernel):
    """Walkers go to a child. Those at leaves copy a walker that advanced.

    All walkers start at the root, and the schedule's duration is the last level to visit.
    """

    def step(
        self, key: Any, population: Population, space: Any, schedule: Schedule
    ) -> tuple[Population, StepInfo]:
        stream, level = Stream.of(key), population.clock.steps
        rates = jax.vmap(space._down_rate, (0, None))(population.positions, level)
        most = _largest(rates)
        shares = computed(self._shares(computed(stream).uniform(rates.shape), rates, most))
        advanced = shares <= 1
        after = _descended(population, space, level, shares, advanced)
        died = ~advanced & (most > 0)
        after, parents = self._replace(stream.fold(1), after, space, died)
        return _finished(after, space, schedule, most, most == 0), _info(parents, died)

    def _shares(self, draws: Array, rates: Array, most: Array) -> Array:
        """How far along its children's weights each walker lands; past 1 it stays behind."""
        return jnp.where(rates > 0, draws, 2)

    def _replace(
        self, stream: Stream, population: Population, tree: Tree, died: Array
    ) -> tuple[Population, Array]:
        return respawn(stream, population, died)


class Lazy(GoWithTheWinners):
    """A walker takes each child with probability `weight / (the largest sum under any walker)`."""

    def _shares(self, draws: Array, rates: Array, most: Array) -> Array:
        return jnp.where(rates > 0, draws * jnp.where(rates == most, 1, most / rates), 2)


class UniformOverNodes(GoWithTheWinners):
    """Walkers at leaves go to an occupied node, however many walkers it holds."""

    def _replace(
        self, stream: Stream, population: Population, tree: Tree, died: Array
    ) -> tuple[Population, Array]:
        speaks_for_node = _first_of_each(tree._label(population.positions), ~died)
        _, drawn = respawn(stream, population, ~speaks_for_node)
        parents = jnp.where(died, drawn, _slots(died))
        return population.replace(positions=take(population.positions, parents)), parents


class Independent(Kernel):
    """Every walker descends alone, and stops at a leaf."""

    def step(
        self, key: Any, population: Population, space: Any, schedule: Schedule
    ) -> tuple[Population, StepInfo]:
        levels = jax.vmap(space.level)(population.positions)
        rates = jax.vmap(space._down_rate)(population.positions, levels)
        shares = Stream.of(key).uniform(rates.shape)
        after = _descended(population, space, levels, shares, rates > 0)
        most = _largest(rates)
        after = _finished(after, space, schedule, most, most == 0)
        return after, _info(_slots(rates), jnp.zeros(rates.shape, bool))


class Branching(Kernel):
    """Walkers at leaves die. Each of the k others becomes N/k on average, and these descend.

    N/k is rounded up or down at random, so the population stays below 2N: that many slots hold it.
    """

    def init(self, key: Any, space: Any, schedule: Schedule, start: Start) -> Population:
        population = super().init(key, space, schedule, Start(2 * start.walkers))
        return population.replace(alive=_slots(population.energies) < start.walkers)

    def step(
        self, key: Any, population: Population, space: Any, schedule: Schedule
    ) -> tuple[Population, StepInfo]:
        stream, level = Stream.of(key), population.clock.steps
        rates = jax.vmap(space._down_rate, (0, None))(population.positions, level)
        was_alive = jnp.asarray(population.alive)
        rates = jnp.where(was_alive, rates, 0)
        slots, fertile = _slots(rates), rates > 0
        count = jnp.sum(fertile, dtype=jnp.int32)
        divisor = jnp.maximum(count, 1)
        each, remainder = jnp.divmod(len(slots) // 2, divisor)
        lucky = fertile & (stream.below(divisor, slots.shape) < remainder)
        certain = each * count
        alive = slots < certain + jnp.sum(lucky, dtype=jnp.int32)
        extra = nth_true(lucky, jnp.maximum(slots - certain, 0))
        parents = jnp.where(slots < certain, nth_true(fertile, slots % divisor), extra)
        parents, stuck = jnp.where(alive, parents, slots), ~alive[0]

        after = population.replace(
            positions=take(population.positions, parents),
            alive=jnp.where(stuck, was_alive, alive),
        )
        after = _descended(after, space, level, stream.fold(1).uniform(slots.shape), alive)
        died = was_alive & ~(fertile & ((each > 0) | lucky)) & ~stuck
        return _finished(after, space, schedule, _largest(rates), stuck), _info(parents, died)


def _largest(rates: Array) -> Array:
    """The largest rate, or a negative or NaN one if there is any: their bits rank above all."""
    bits = jnp.where(rates == 0, 0, rates).view(f"uint{8 * rates.dtype.itemsize}")
    return jnp.max(bits).view(rates.dtype)


def _descended(
    population: Population, tree: Tree, level: Array, shares: Array, moving: Array
) -> Population:
    child_at = jax.vmap(tree._child_at, (0, 0 if level.ndim else None, 0))
    children = child_at(population.positions, level, shares)
    return population.replace(positions=select(moving, children, population.positions))


def _finished(
    population: Population, tree: Tree, schedule: Schedule, most: Array, stuck: Array
) -> Population:
    clock = population.clock
    return population.replace(
        energies=tree._energies(population.positions),
        clock=clock.tick(1, stuck | (clock.steps + 1 >= schedule.duration)),
        fault=population.fault | flag(Fault.NEGATIVE_RATE, ~((most >= 0) & (most < jnp.inf))),
    )


def _info(parents: Array, died: Array) -> StepInfo:
    return StepInfo(jnp.ones((), float), parents, died, jnp.log1p(-jnp.mean(died, dtype=float)))


def _slots(like: Array) -> Array:
    return jnp.arange(len(like), dtype=jnp.int32)


def _first_of_each(labels: Any, present: Array) -> Array:
    """Among the present walkers, the first at each node."""
    slots = _slots(present)
    tables = [leaf.reshape(len(slots), -1) for leaf in jax.tree.leaves(labels)]
    if len(slots) <= _MOST_COMPARED_IN_PAIRS:  # a CPU compares all pairs faster than it sorts
        repeated = present[:, None] & (slots[:, None] < slots)
        for table in tables:
            repeated &= jnp.all(table[:, None] == table, axis=-1)
        return present & ~jnp.any(repeated, axis=0)
    keys = [present, *(column for table in tables for column in table.T)]
    *keys, order = lax.sort([*keys, slots], num_keys=len(keys))
    new = jnp.any(jnp.stack([key != jnp.roll(key, 1) for key in keys]), axis=0) | (slots == 0)
    return present & jnp.zeros_like(present).at[order].set(new)
