"""Runs that also give the gradient of their log-probability with respect to the schedule."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ssmc_jax.ensemble.driver import Best, drive
from ssmc_jax.ensemble.pacing import Run, RunState, run_all
from ssmc_jax.ensemble.simulation import Simulation, with_constant
from ssmc_jax.errors import NotDifferentiableError
from ssmc_jax.kernels import Population, Step, StepInfo, Sweep
from ssmc_jax.pytrees import Pytree, static, take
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
    jacobian: Any = static(default=None)  # of a step's two controls, during a drive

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


class _ScoredRun(Run):
    """A run of `simulate`, with the scores that an estimator needs, if one is named."""

    simulation: Simulation
    estimator: str | None = static()

    def first_state(self, key: Array, number: Array | None = None) -> RunState:
        stream, population = self.simulation.begin(key, number)
        shape = (
            self._walkers if self.estimator == "lineage" else 1,
            len(flattened(self.simulation.schedule)[0]),
        )
        totals = None if self.estimator is None else jnp.zeros(shape)
        return RunState(stream, population, _Scores(Best.of(population), totals))

    def advance(self, state: RunState, until: Any) -> RunState:
        space, schedule = self.simulation._walked, self.simulation.schedule
        kernel: Any = (
            self.simulation.kernel if self.estimator is None else _scoring(self.simulation.kernel)
        )
        vector, rebuild = flattened(schedule)

        def jacobian(steps: Array) -> Array:
            return jax.jacrev(lambda vector: kernel.controls(rebuild(vector), steps))(vector)

        def pause(population: Population, _: Any) -> Array:
            return population.clock.steps >= until

        tally = state.tally.replace(jacobian=jacobian)
        population, tally = drive(
            state.stream, kernel, space, schedule, state.population, tally, pause
        )
        return RunState(state.stream, population, tally.replace(jacobian=None))

    def finish(self, state: RunState) -> Ending:
        shift, tally = self.simulation._shift, state.tally
        best = tally.best.energy + (0.0 if shift is None else shift.constant)
        return Ending(with_constant(state.population, shift), best, tally.totals)

    @property
    def _walkers(self) -> int:
        return self.simulation._walkers

    @property
    def _duration(self) -> Any:
        return self.simulation._duration

    @property
    def _in_lockstep(self) -> bool:
        return self.simulation._in_lockstep


def endings(key: Array, simulation: Simulation, runs: int, estimator: str | None) -> Ending:
    ending: Ending = run_all(key, _ScoredRun(simulation, estimator), runs)
    return ending
