"""Runs that also give the gradient of their log-probability with respect to the schedule."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ssmc_jax.ensemble.driver import Best, drive
from ssmc_jax.ensemble.simulation import Simulation, map_runs
from ssmc_jax.errors import NotDifferentiableError
from ssmc_jax.kernels import Population, Step, StepInfo, Sweep
from ssmc_jax.pytrees import Pytree, static, take
from ssmc_jax.randomness import run_keys
from ssmc_jax.schedules import Schedule


class Ending(NamedTuple):
    """How a run ended. `scores` has a row for the whole run, or one for each walker's lineage."""

    population: Population
    best_energy: Array
    scores: Any  # None unless an estimator was named


def is_real(leaf: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), jnp.floating))


def flattened(schedule: Schedule) -> tuple[Array, Callable[[Array], Schedule]]:
    """A schedule's real numbers as one vector, and the way back."""
    leaves, structure = jax.tree.flatten(schedule)
    vector, unravel = ravel_pytree([jnp.asarray(leaf, float) for leaf in leaves if is_real(leaf)])

    def rebuild(vector: Array) -> Schedule:
        reals = iter(unravel(vector))
        return jax.tree.unflatten(structure, [next(reals) if is_real(x) else x for x in leaves])

    return vector, rebuild


class _Scores(Pytree):
    """Sums scores by the schedule's parameters, so that nothing is kept for each step."""

    best: Best
    totals: Array | None
    jacobian: Callable[[Array], Array] = static()  # of a step's two controls

    def after(self, population: Population, info: StepInfo) -> "_Scores":
        totals = self.totals
        if totals is not None and (scores := info.scores) is not None:
            whole_run = len(totals) == 1
            scores = jnp.sum(scores, axis=0, keepdims=True) if whole_run else scores
            drive, cull = self.jacobian(population.clock.steps - 1)
            totals = totals + scores[:, :1] * drive + scores[:, 1:] * cull
            totals = totals if whole_run else take(totals, info.parents)
        return self.replace(best=self.best.after(population, info), totals=totals)


def _scoring(kernel: Any) -> Any:
    if isinstance(kernel, Sweep):
        return kernel.replace(_scored=True)
    if not isinstance(kernel, Step):
        raise NotDifferentiableError(
            "ssmc.expectation has gradients for the step and the sweep, not for "
            + type(kernel).__name__
        )
    if kernel.dt is None:
        raise NotDifferentiableError(
            "an adaptive time step cannot be differentiated: give ssmc.expectation a fixed dt"
        )
    return kernel


@functools.partial(jax.jit, static_argnames=("runs", "estimator"))
def endings(key: Array, simulation: Simulation, runs: int, estimator: str | None) -> Ending:
    """The runs of `simulate`, with the scores that an estimator needs, if one is named."""
    space, schedule, walkers = simulation.space, simulation.schedule, simulation.start.walkers
    kernel: Any = simulation.kernel if estimator is None else _scoring(simulation.kernel)
    vector, rebuild = flattened(schedule)
    rows = walkers if estimator == "lineage" else 1

    def jacobian(steps: Array) -> Array:
        return jax.jacrev(lambda vector: kernel.controls(rebuild(vector), steps))(vector)

    def run(key: Array) -> Ending:
        stream, population = simulation.begin(key)
        totals = None if estimator is None else jnp.zeros((rows, len(vector)))
        tally = _Scores(Best.of(population), totals, jacobian)
        population, tally = drive(stream, kernel, space, schedule, population, tally)
        return Ending(population, tally.best.energy, tally.totals)

    return map_runs(run, run_keys(key, runs), walkers)
