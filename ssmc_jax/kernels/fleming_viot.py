"""The Fleming-Viot jump process in continuous time, one event a step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.choices import exclusive_events
from ssmc_jax.guards import Fault, flag
from ssmc_jax.kernels.base import Kernel, Law, Population, Start, StepInfo, space_now
from ssmc_jax.kernels.selection import respawn
from ssmc_jax.pytrees import is_traced, real_array, select, take
from ssmc_jax.randomness import Stream
from ssmc_jax.schedules import Schedule
from ssmc_jax.spaces.base import Space

_PROBES = np.linspace(0, 1, 1025)
_MARGIN = 1.05  # for a peak between two probes
_ROUNDING = 1e-5


class _Bounded(Population):
    bounds: Any = None


class FlemingViot(Kernel):
    """A walker moves at rates `a rates[y, x]`, and at rate `b W_x` jumps to one of the others.

    There is no Δt, and so no error from one. Energies must be at least 0. Events are proposed at
    the rates that `bounds`, the largest `a` and `b`, would give, and thinned to the true ones. By
    default the bounds come from probing the schedule; a rate found above one is a fault.
    """

    bounds: Any = None

    def __post_init__(self) -> None:
        if self.bounds is not None:
            bounds = real_array(self.bounds)
            valid = is_traced(bounds) or (np.isfinite(bounds) & (bounds >= 0)).all()
            if bounds.shape != (2,) or not valid:
                raise ValueError(f"bounds must be the largest a and b, both from 0 up: {bounds}")
            self._set(bounds=bounds)

    @property
    def _law(self) -> Law:
        return Law.HEAT

    def init(self, key: Any, space: Space, schedule: Schedule, start: Start) -> Population:
        if start.walkers < 2:
            raise ValueError("a Fleming-Viot walker jumps to another: use at least 2 walkers")
        population = super().init(key, space, schedule, start)
        return _Bounded(**vars(population), bounds=self._bounds(schedule))

    def step(
        self, key: Any, population: Population, space: Space, schedule: Schedule
    ) -> tuple[Population, StepInfo]:
        if not isinstance(population, _Bounded):
            raise ValueError("this population has no bounds: start it with the same kernel")
        stream, space = Stream.of(key), space_now(space, schedule, population.clock)
        bounds, energies = population.bounds, population.energies
        out_rates = space._out_rates(population.positions)
        proposals = bounds[0] * out_rates + bounds[1] * energies
        # Each walker has its own clock: in a running sum of rates, a slow one would be lost.
        draws, from_above = stream.uniform_from_both_ends(energies.shape)
        waits = -jnp.where(draws < 0.5, jnp.log1p(-draws), jnp.log(from_above)) / jnp.abs(proposals)
        slot, room = jnp.argmin(waits), population.clock.room(schedule)
        dt = jnp.minimum(waits[slot], room)
        clock, fault = population.clock.advance(schedule, dt)

        a, b = schedule.at(clock.time)
        chosen = (jnp.arange(len(energies)) == slot) & (dt < room)
        shares = (rates[slot] / proposals[slot] for rates in (b * energies, a * out_rates))
        died, moved = (chosen & event for event in exclusive_events(stream.fold(3), *shares))
        walker = take((population.positions, energies, moved), slot[None])
        positions, energies = select(
            moved,
            _spread(space._jump(stream.fold(1), *walker), moved),
            (population.positions, energies),
        )

        fault |= flag(Fault.NEGATIVE_RATE, ~(out_rates >= 0) | ~(a >= 0) | ~(b >= 0))
        fault |= flag(Fault.RATE_ABOVE_BOUND, jnp.stack([a, b]) > bounds * (1 + _ROUNDING))
        fault |= flag(Fault.NEGATIVE_ENERGY, (energies < 0) | (population.energies < 0))
        fault |= flag(Fault.NAN_ENERGY, ~jnp.isfinite(energies)) | population.fault
        clock = clock.replace(done=clock.done | (fault != 0))
        jumped = population.replace(
            positions=positions, energies=energies, clock=clock, fault=fault
        )
        after, parents = respawn(stream.fold(2), jumped, died)
        # A factor 1 - 1/N for each death estimates the mass of ψ without bias.
        return after, StepInfo(dt, parents, died, jnp.log1p(-jnp.mean(died, dtype=float)))

    def _bounds(self, schedule: Schedule) -> Array:
        if self.bounds is not None:
            return jnp.asarray(self.bounds, float)
        values = jnp.stack(jax.vmap(schedule.at)(schedule.duration * jnp.asarray(_PROBES)))
        return jnp.max(values, axis=1) * (1 if schedule.steady else _MARGIN)


def _spread(walker: Any, slots: Array) -> Any:
    """A population of one, repeated in every slot."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, slots.shape + leaf.shape[1:]), walker)
