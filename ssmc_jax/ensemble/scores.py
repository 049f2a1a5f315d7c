"""Runs that also give the gradient of their log-probability with respect to the schedule."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ssmc_jax.core.errors import NotDifferentiableError
from ssmc_jax.core.pytrees import Numbers, Pytree, static, take
from ssmc_jax.ensemble.driver import Best, drive
from ssmc_jax.ensemble.pacing import Run, RunState, run_all
from ssmc_jax.ensemble.simulation import Simulation, begun, raised
from ssmc_jax.kernels import Population, Step, StepInfo
from ssmc_jax.kernels.thermal import ThermalKernel, scored
from ssmc_jax.schedules import Schedule
from ssmc_jax.spaces import Shift, Space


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
    totals: Numbers
    jacobian: Any = static(default=None)  # of a step's two controls, during a drive

    def after(self, population: Population, info: StepInfo) -> "_Scores":
        totals = self.totals
        if totals is not None and (scores := info.scores) is not None:
            whole_run = len(totals) == 1
            scores = jnp.sum(scores, axis=0, keepdims=True) if whole_run else scores
            drive, cull = self.jacobian(population.clock.steps - 1)
            totals = totals + scores[:, :1] * drive[None] + scores[:, 1:] * cull[None]
            totals = totals if whole_run else take(totals, info.parents)
        return self.replace(best=self.best.after(population, info), totals=totals)


def _scoring(kernel: Any, estimator: str) -> Any:
    if isinstance(kernel, ThermalKernel):
        if kernel.resampling == "systematic" and estimator == "score":
            raise NotDifferentiableError(
                "systematic resampling has no score: use estimator='lineage', or Bernoulli deaths"
            )
        return scored(kernel)
    if not isinstance(kernel, Step):
        raise NotDifferentiableError(
            "ssmc.expectation has gradients for the step, the sweep and Metropolis, not for "
            + type(kernel).__name__
        )
    if kernel.dt is None:
        raise NotDifferentiableError(
            "an adaptive time step cannot be differentiated: give ssmc.expectation a fixed dt"
        )
    return kernel


class _ScoredRun(Run):
    """A run of `simulate`, with the scores that an estimator needs, if one is named."""

    space: Space  # without its constant
    shift: Shift | None
    estimator: str | None = static()

    def first_state(self, key: Array, number: Array | None = None) -> RunState:
        stream, population = begun(self, self.space, key, number)
        rows = self.start.walkers if self.estimator == "lineage" else 1
        totals = self.estimator and jnp.zeros((rows, len(flattened(self.schedule)[0])))
        return RunState(stream, population, _Scores(Best.of(population), totals))

    def advance(self, state: RunState, until: Numbers) -> RunState:
        kernel: Any = _scoring(self.kernel, self.estimator) if self.estimator else self.kernel
        vector, rebuild = flattened(self.schedule)

        def jacobian(steps: Array) -> Array:
            return jax.jacrev(lambda vector: kernel.controls(rebuild(vector), steps))(vector)

        carry = state.population, state.tally.replace(jacobian=jacobian)
        population, tally = drive(state.stream, kernel, self.space, self.schedule, carry, until)
        return RunState(state.stream, population, tally.replace(jacobian=None))

    def finish(self, state: RunState) -> Ending:
        best = state.tally.best.energy + (self.shift.constant if self.shift else 0)
        return Ending(raised(state.population, self.shift), best, state.tally.totals)


def endings(key: Array, plan: Simulation, runs: int, estimator: str | None) -> Ending:
    run = _ScoredRun(plan.schedule, plan.kernel, plan.start, plan._walked, plan._shift, estimator)
    return run_all(key, run, runs)
