"""One run of diffusion Monte Carlo: an anneal, a transient, and then measurements.

A fixed population forgets how much it would have grown, which biases it by 1 / walkers. So each
measurement is weighted by the growth over the one to two `window`s of rounds before it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.backends import Layout, for_all_moving, layout_of
from ssmc_jax.backends.slots import added
from ssmc_jax.core.guards import Fault, flag
from ssmc_jax.core.pytrees import Numbers, Pytree, indices
from ssmc_jax.core.randomness import Stream
from ssmc_jax.ensemble.instances import Instances
from ssmc_jax.kernels import Kernel, Population
from ssmc_jax.kernels.base import Start
from ssmc_jax.kernels.diffusion import STEPS, Diffusion, Growth, Guide
from ssmc_jax.kernels.selection import resampled
from ssmc_jax.schedules import constant
from ssmc_jax.statistics.reducers.diffusions import Projection

POINTS = 64  # of a trace
_HEADROOM = 1.5  # of the ceiling over the highest walker, in rates out or in spreads of the walkers


class Course(NamedTuple):
    """Lengths in rounds. One offers each variable two moves, and ends in a measurement."""

    transient: Numbers  # its first half anneals, and its last window only gathers weight
    window: Numbers
    rounds: Numbers


class Walk(NamedTuple):
    population: Population
    ceiling: Array
    reference: Array  # the energy at which the mass would stay as it is


class _Sums(NamedTuple):
    growths: Array  # in logarithms, since the last border of a window and since the one before
    totals: (
        Array  # of each half's weights, and its weighted energies; then the plain and the capped
    )
    lost: Array
    top: Array  # the logarithm of the weights' unit
    trace: Array  # sums and counts


class Projector(Pytree):
    """Calling it with a key gives one run's `Projection`."""

    instances: Instances
    guide: Guide
    start: Start
    course: Course
    reference: Numbers | None = None  # for all runs alike, so that their weights compare

    def __call__(self, key: Array) -> Projection:
        stream, layout, walk = self.begin(key)
        transient, window, rounds = self.course
        settled, end = transient - window, transient + rounds

        def advance(number: Array, state: tuple[Walk, _Sums]) -> tuple[Walk, _Sums]:
            walk, sums = state
            with jax.named_scope("one_step"):
                walk, energy, growth = self.round(stream, layout, walk, number, settled)
            measured, late = number >= transient, 2 * (number - transient) >= rounds
            top = jnp.where(
                number == transient, sums.growths[1], jnp.maximum(sums.top, sums.growths[1])
            )
            weights = jnp.exp(sums.growths[1] - top) * (indices(2) == late.astype("i4")).astype(
                float
            )
            above = energy - walk.reference
            terms = jnp.concatenate([weights, weights * above, jnp.stack([above, growth.capped])])
            kept = jnp.where(indices(6) < 4, jnp.exp(jnp.minimum(sums.top - top, 0)), 1)
            totals = added(kept * sums.totals, kept * sums.lost, jnp.where(measured, terms, 0))

            growths = jnp.where(number >= settled, sums.growths + growth.log, 0)
            border = (number + 1 - settled) % window == 0
            growths = jnp.where(border, jnp.stack([0 * growths[0], growths[0]]), growths)
            here = indices(POINTS) == (
                number.astype(float) * POINTS / jnp.asarray(end, float)
            ).astype("i4")
            trace = sums.trace + jnp.where(
                here[None], jnp.stack([energy, 1 + 0 * energy])[:, None], 0
            )
            return walk, _Sums(growths, *totals, top, trace)

        blank = _Sums(*(jnp.zeros(shape, float) for shape in (2, 6, 6, (), (2, POINTS))))
        walk, sums = lax.fori_loop(np.int32(0), end, advance, (walk, blank))
        weights, energies, plain = (sums.totals + sums.lost).reshape(3, 2)
        mean, capped = plain / jnp.asarray(rounds, float)
        weights = jnp.maximum(weights, jnp.finfo(weights.dtype).tiny)
        halves, trace = walk.reference + energies / weights, sums.trace[0] / sums.trace[1]
        logs, fault = sums.top + jnp.log(weights), walk.population.fault
        return Projection(logs, halves, walk.reference + mean, capped, trace, fault)

    def begin(self, key: Array) -> tuple[Stream, Layout, Walk]:
        space, key = self.instances(key)
        stream, layout = Stream.of(key), layout_of(for_all_moving(space))
        population = Kernel().init(stream.fold(0), space, constant(0, 0, 1), self.start)
        allowed = ~layout.forbids(population.energies)
        population, _ = resampled(stream.fold(1), population, allowed.astype(float))
        fault = population.fault | flag(Fault.EXTINCT, ~jnp.any(allowed))
        zero = jnp.zeros((), float)
        return stream.fold(2), layout, Walk(population.replace(fault=fault), zero, zero)

    def round(
        self, stream: Stream, layout: Layout, walk: Walk, number: Array, settled: Numbers
    ) -> tuple[Walk, Array, Growth]:
        """The mean local energy before it, and its growth. From `settled` on, nothing adapts."""
        stream, population, annealed = stream.fold(number), walk.population, settled // 2
        strength = jnp.minimum((number + 1).astype(float) / jnp.asarray(annealed, float), 1)
        diffusion = Diffusion(layout, self.guide, strength)
        if layout.steps_a_recount is not None:
            population = population.replace(energies=layout.energies(population.positions))
        local = diffusion.local_energies(stream.fold(0), population)
        energy = local[0] + jnp.mean(local - local[0])

        diagonal = diffusion.diagonal(population.positions, population.energies)
        needed = jnp.maximum(jnp.max(layout.out_rates(population.positions)), jnp.ptp(diagonal))
        ceiling = jnp.max(diagonal) + _HEADROOM * jnp.where(needed > 0, needed, 1)
        # The anneal's last walkers are let go before the ceiling only rises, and the mean is taken.
        count = jnp.maximum(number + 1 - (annealed + settled) // 2, 1)
        ceiling = jnp.where(count > 1, jnp.maximum(ceiling, walk.ceiling), ceiling)
        reference = walk.reference + (energy - walk.reference) / count.astype(float)
        reference = (
            jnp.where(count > 1, reference, energy) if self.reference is None else self.reference
        )
        ceiling, reference = (
            jnp.where(number < settled, new, old)
            for new, old in zip((ceiling, reference), walk[1:], strict=True)
        )
        unit = ceiling - jnp.where(number < settled, jnp.min(diagonal), reference)

        def step(population: Population, number: Array) -> tuple[Population, Growth]:
            return diffusion.step(stream.fold(1).fold(number), population, ceiling, unit)

        steps = max(2, -(-2 * layout.variables_in(population.positions) // STEPS))
        population, growths = lax.scan(step, population, indices(steps))
        return (
            Walk(population, ceiling, reference),
            energy,
            Growth(growths.log.sum(), growths.capped.mean()),
        )
