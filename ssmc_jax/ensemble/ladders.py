"""Population annealing: two populations climb a ladder of β side by side, and are read at each."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.backends import PackedBits
from ssmc_jax.backends.slots import mean_group_size
from ssmc_jax.core import guards
from ssmc_jax.core.pytrees import Numbers, Pytree, indices, static, take
from ssmc_jax.core.randomness import Stream
from ssmc_jax.ensemble.instances import Instances
from ssmc_jax.kernels import Metropolis, Population, StepInfo, Sweep
from ssmc_jax.kernels.base import Start, fitted
from ssmc_jax.kernels.thermal import Rung, ThermalKernel
from ssmc_jax.schedules import constant
from ssmc_jax.spaces import Hypercube, Probe, Site, Space, on_wide_sites
from ssmc_jax.statistics.reducers.ladders import OVERLAPS, Readings

SLOPE = "the energy's derivative"
SWEEPS = 10  # at each rung, by default
_UNREAD = constant(0, 0, 1)  # a rung has its own β


class Climb(Pytree):
    """Calling it with a key gives the `Readings` of one pair of runs."""

    instances: Instances
    kernel: ThermalKernel
    start: Start
    betas: Numbers  # from 0 up
    observables: tuple[tuple[str, Callable[[Site], Any]], ...] = static(default=())
    overlap: Callable[[Site, Site], Any] | None = static(default=None)
    probe: Probe | None = None  # adds the observable `SLOPE`

    @staticmethod
    def of(instances: Instances, start: Start, kernel: Any, sweeps: int | None) -> "Climb":
        """With no ladder yet. The kernel's kind follows from the space, unless one is given."""
        if isinstance(kernel, ThermalKernel) and sweeps is None:
            return Climb(instances, kernel, start, None)
        if kernel not in (None, "sweep", "metropolis"):
            raise ValueError("a ladder needs the sweep or Metropolis; an object has its own sweeps")
        sweeping = kernel == "sweep" if kernel else isinstance(instances.example(), Hypercube)
        kind = Sweep if sweeping else Metropolis
        return Climb(instances, kind(1.0, sweeps or SWEEPS, resampling="systematic"), start, None)

    def fitted(self) -> "Climb":
        """As it compiles best for the device at hand."""
        kernel, climb = fitted(self.kernel, self)
        return climb.replace(kernel=kernel)

    def __call__(self, key: Array) -> Readings:
        space, key = self.instances(key)
        streams = Stream.of(key).fold(np.arange(2, dtype=np.uint32))

        def climb(carry: tuple[Population, Array], rung: tuple) -> tuple:
            step = jax.vmap(self.step, (0, 0, None, None, None))
            pair, info = step(streams, carry[0], space, *rung)
            founders = jax.vmap(take)(carry[1], info.parents)
            own = jax.vmap(self._read)(pair, founders)
            return (pair, founders), ((info.log_survival, *own), self._moments(pair))

        pair = jax.vmap(self.begin, (0, None))(streams, space)
        founders = jnp.broadcast_to(indices(self.start.walkers), pair.energies.shape)
        rungs = self.betas, jnp.diff(self.betas, prepend=self.betas[:1])
        readings: Any
        (pair, _), readings = lax.scan(climb, (pair, founders), rungs)
        own, overlaps = readings
        if self.overlap is None and isinstance(pair.positions, PackedBits):
            counts = indices(pair.positions.length + 1)[:, None]
            overlaps["overlap_shares"] = jnp.mean(counts == _agreeing(pair)[None], 1, float)
        own = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), own)
        return Readings._make((*own, overlaps, guards.merge_faults(pair.fault)))

    def begin(self, stream: Stream, space: Space) -> Population:
        return self.kernel.init(stream.fold(0), space, _UNREAD, self.start)

    def step(
        self, stream: Stream, population: Population, space: Space, beta: Array, rise: Array
    ) -> tuple[Population, StepInfo]:
        key = stream.fold(1).fold(population.clock.steps)
        with jax.named_scope("one_step"):
            return Rung(self.kernel, beta, rise).step(key, population, space, _UNREAD)

    def _read(self, population: Population, founders: Array) -> tuple:
        lowest = jnp.min(population.energies)
        above = population.energies - lowest
        observed = {
            name: jnp.mean(jax.vmap(on_wide_sites(function))(population.sites), axis=0)
            for name, function in self.observables
        }
        if self.probe is not None:
            observed[SLOPE] = self.probe.slope(_mean_energy, population.sites)
        return lowest + jnp.mean(above), jnp.var(above), mean_group_size(founders), observed

    def _moments(self, pair: Population) -> dict[str, Array]:
        """Of the overlap between the walkers that have the same slot."""
        if self.overlap is not None:
            overlaps = jax.vmap(on_wide_sites(self.overlap))(
                *(take(pair.sites, k) for k in range(2))
            )
            if overlaps.ndim != 1:
                raise ValueError(f"overlap must return one number; got shape {overlaps.shape[1:]}")
        elif isinstance(pair.positions, PackedBits):
            overlaps = _agreeing(pair).astype(float) * (2 / pair.positions.length) - 1
        else:
            return {}
        return {name: jnp.mean(overlaps**power) for name, power in OVERLAPS.items()}


def _mean_energy(space: Space, sites: Site) -> Array:
    return jnp.mean(jax.vmap(space.energy)(sites))


def _agreeing(pair: Population) -> Array:
    words = pair.positions.words
    differing = lax.population_count(words[0] ^ words[1]).astype(jnp.int32)
    agreeing: Array = pair.positions.length - jnp.sum(differing, axis=1, dtype=jnp.int32)
    return agreeing
