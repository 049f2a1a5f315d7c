"""A schedule's score on one instance, and four ways to its gradient."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ssmc_jax import exact
from ssmc_jax.backends import batch_size
from ssmc_jax.core import guards
from ssmc_jax.core.pytrees import Pytree, static
from ssmc_jax.ensemble.expectations import expectation
from ssmc_jax.ensemble.pacing import map_runs
from ssmc_jax.ensemble.simulation import Simulation
from ssmc_jax.exact.listing import operator_of
from ssmc_jax.kernels import Kernel
from ssmc_jax.schedules import Family, Schedule
from ssmc_jax.spaces import Space

GRADIENTS = ("exact", "score", "lineage", "perturbed")
_TARGET_SLACK = 1e-6  # relative, since energies round


class Instance(Pytree):
    space: Space
    target: Any  # None when the objective is the energy
    unit: Any  # of energy

    def observe(self, energies: Array) -> Array:
        if self.target is None:
            return energies / self.unit
        slack = _TARGET_SLACK * jnp.maximum(jnp.abs(self.target), self.unit)
        return jnp.asarray(energies <= self.target + jnp.minimum(slack, self.unit / 100), float)


class _InUnits(Schedule):
    """A schedule whose `b` and β are per `unit` of energy."""

    shape: Schedule
    unit: Any

    def at(self, time: Any) -> tuple[Array, Array]:
        a, b = self.shape.at(time)
        return a, b / self.unit

    def beta(self, time: Any) -> Array:
        return self.shape.beta(time) / self.unit

    def death_strength(self, start: Any, end: Any) -> Array:
        return self.shape.death_strength(start, end) / self.unit

    @property
    def stages(self) -> int | None:
        return self.shape.stages

    @property
    def corners(self) -> np.ndarray:
        return self.shape.corners


class Scorer(Pytree):
    """Gives the objective on an instance, and its gradient in the family's parameters."""

    family: Family
    kernel: Kernel
    start: Any
    gradient: str = static()
    spread: Any
    best: bool = static()
    walkers: int = static()
    runs: int = static()

    def __call__(self, key: Array, parameters: Any, instance: Instance) -> tuple[Array, Any]:
        value, slope, fault = _scored(self, key, parameters, instance)
        guards.raise_faults(fault)
        return value, slope

    def _schedule(self, parameters: Any, instance: Instance) -> Schedule:
        schedule = self.family(parameters)
        return _InUnits(schedule.duration, schedule, instance.unit)

    def _exact(self, key: Array, parameters: Any, instance: Instance) -> Array:
        law = exact.heat(instance.space, self._schedule(parameters, instance), self.start)
        return jnp.sum(law * instance.observe(energies_of(instance.space)))

    def _sampled(self, key: Array, parameters: Any, instance: Instance) -> Array:
        return expectation(
            key,
            instance.space,
            self._schedule(parameters, instance),
            instance.observe,
            walkers=self.walkers,
            runs=self.runs,
            kernel=self.kernel,
            start=self.start,
            estimator=self.gradient,
            of="best" if self.best else "energy",
        )

    def _perturbed(self, key: Array, parameters: Any, instance: Instance) -> tuple[Any, ...]:
        """Pairs of runs at opposite Gaussian nudges: the gradient of a smoothed objective."""
        centre, unravel = ravel_pytree(parameters)

        def run(key: Array, nudge: Array) -> tuple[Array, Array]:
            schedule = self._schedule(unravel(centre + self.spread * nudge), instance)
            options: dict[str, Any] = {"kernel": self.kernel, "start": self.start}
            result = Simulation(instance.space, schedule, walkers=self.walkers, **options)(key)
            if self.best:
                return instance.observe(result.best_energy), result.fault
            return jnp.mean(instance.observe(result.energies), where=result.alive), result.fault

        def pair(key: Array, _: Array) -> tuple[Array, Array, Array]:
            for_nudge, for_run = jax.random.split(key)
            nudge = jax.random.normal(for_nudge, centre.shape, centre.dtype)
            values, faults = jax.vmap(functools.partial(run, for_run))(jnp.stack([nudge, -nudge]))
            return values.mean(), nudge * (values[0] - values[1]) / (2 * self.spread), faults

        pairs = -(-self.runs // 2)
        values, slopes, faults = map_runs(pair, key, pairs, batch_size(pairs, 2 * self.walkers))
        return values.mean(), unravel(slopes.mean(axis=0)), faults


@jax.jit
def _scored(scorer: Scorer, key: Array, parameters: Any, instance: Instance) -> tuple[Any, ...]:
    if scorer.gradient == "perturbed":
        return scorer._perturbed(key, parameters, instance)
    objective = scorer._exact if scorer.gradient == "exact" else scorer._sampled
    return *jax.value_and_grad(objective, argnums=1)(key, parameters, instance), 0


def energies_of(space: Space) -> Any:
    return operator_of(space, None, hermitian=False).energies
