"""Monte Carlo means whose `jax.grad` is a true estimate of the gradient."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.core import guards
from ssmc_jax.core.errors import require_choice
from ssmc_jax.ensemble.precision import warn_if_reported_blurred
from ssmc_jax.ensemble.scores import Ending, endings, flattened, is_real
from ssmc_jax.ensemble.simulation import Simulation
from ssmc_jax.kernels import Kernel
from ssmc_jax.schedules import Schedule
from ssmc_jax.schedules.shapes import FromFunction
from ssmc_jax.spaces import Space

_SCHEDULE_ONLY = (
    "ssmc.expectation has first derivatives with respect to the schedule and the observable "
    "only; for rates, energies, starts or second derivatives use ssmc.exact.heat"
)


class GradientEstimate(NamedTuple):
    """Means and their standard errors. The last two have the structure of the schedule."""

    value: Array
    value_error: Array
    gradient: Any
    gradient_error: Any


def expectation(
    key: Array,
    space: Space,
    schedule: Schedule,
    observable: Callable[[Any], Any],
    *,
    walkers: int = 64,
    runs: int = 1024,
    dt: Any = None,
    kernel: Kernel | str = "step",
    start: Any = None,
    start_sites: Any = None,
    estimator: str = "score",
    of: str = "site",
) -> Array:
    """The mean of `observable(site)` over the final walkers of `simulate`'s runs.

    estimator: how derivatives by the schedule are estimated. "score" is unbiased for the finite
        population; "lineage" has less variance, and a bias of order 1 / walkers.
    of: what the observable is given: a walker's "site" or "energy", or a run's "best" energy.
    """
    simulation = Simulation(
        space, schedule, walkers=walkers, dt=dt, kernel=kernel, start=start, start_sites=start_sites
    )
    _check(simulation, runs, estimator, of)
    rest = guards.without_derivative(simulation.replace(schedule=None), _SCHEDULE_ONLY)
    schedule = _without_closure(schedule)
    # The code of a space or a kernel may close over what is being differentiated.
    _, hidden = jax.closure_convert(lambda x: _one_step(key, rest.replace(schedule=x)), schedule)
    guards.without_derivative(hidden, _SCHEDULE_ONLY)
    ending, changes = _sample(runs, estimator, key, rest, schedule)
    values = _observed(ending, observable, of)
    weights = lax.stop_gradient(_weights(values, estimator))
    change = jnp.tensordot(changes, weights, precision="highest") / runs
    return jnp.mean(values, axis=(0, 1)) + change


def gradient_estimate(
    key: Array,
    space: Space,
    schedule: Schedule,
    observable: Callable[[Any], Any],
    *,
    walkers: int = 64,
    runs: int = 1024,
    dt: Any = None,
    kernel: Kernel | str = "step",
    start: Any = None,
    start_sites: Any = None,
    estimator: str = "score",
    of: str = "site",
) -> GradientEstimate:
    """`expectation` of a scalar observable and its gradient by the schedule, with their errors."""
    simulation = Simulation(
        space, schedule, walkers=walkers, dt=dt, kernel=kernel, start=start, start_sites=start_sites
    )
    _check(simulation, guards.require_count("runs", runs, least=2), estimator, of)
    ending = _guarded_endings(key, simulation, runs, estimator)
    values = _observed(ending, observable, of)
    if values.ndim != 2:
        raise ValueError(f"the observable must return one number; got shape {values.shape[2:]}")
    means = jnp.mean(values, axis=1)
    gradients = jnp.sum(_weights(values, estimator)[..., None] * ending.scores, axis=1)
    rebuild = flattened(schedule)[1]

    def like_schedule(vector: Array) -> Any:
        return jax.tree.map(lambda leaf: leaf if is_real(leaf) else 0 * leaf, rebuild(vector))

    def error(samples: Array) -> Array:
        return jnp.std(samples, axis=0, ddof=1) / runs**0.5

    gradient, gradient_error = map(like_schedule, (jnp.mean(gradients, axis=0), error(gradients)))
    return GradientEstimate(jnp.mean(means), error(means), gradient, gradient_error)


def _check(simulation: Simulation, runs: int, estimator: str, of: str) -> None:
    require_choice("estimator", estimator, ("score", "lineage"))
    require_choice("of", of, ("site", "energy", "best"))
    walkers = simulation.start.walkers
    simulation.start.require_runs(runs)
    if of != "site":
        warn_if_reported_blurred(simulation._shift)
    if estimator == "lineage" and (of == "best" or walkers < 2):
        raise ValueError("the lineage estimator needs two or more walkers, and their final state")
    columns = sum(np.size(leaf) for leaf in jax.tree.leaves(simulation.schedule))
    numbers = guards.require_count("runs", runs) * walkers
    numbers *= columns if estimator == "lineage" else 4
    guards.require_memory(8 * numbers, f"{runs:,} runs of {walkers:,} walkers", "use fewer")


_one_step = jax.jit(lambda key, plan: plan.advance(plan.first_state(key, np.int32(0)), 1))


def _without_closure(schedule: Schedule) -> Schedule:
    """The same schedule, with any traced values that its function closes over as parameters."""
    if not isinstance(schedule, FromFunction):
        return schedule

    def at(time: Array, parameters: Any) -> tuple[Array, Array]:
        return schedule.replace(parameters=parameters).at(time)

    function, hidden = jax.closure_convert(at, jnp.zeros((), float), schedule.parameters)
    if not hidden:
        return schedule
    return schedule.replace(
        parameters=(schedule.parameters, hidden),
        function=lambda time, both: function(jnp.asarray(time, float), both[0], *both[1]),
    )


def _guarded_endings(
    key: Array, simulation: Simulation, runs: int, estimator: str | None
) -> Ending:
    simulation = guards.without_derivative(simulation, _SCHEDULE_ONLY)
    ending = guards.without_derivative(endings(key, simulation, runs, estimator), _SCHEDULE_ONLY)
    guards.report(ending.population.fault)
    return ending


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _sample(
    runs: int, estimator: str, key: Array, rest: Simulation, schedule: Schedule
) -> tuple[Ending, Array]:
    """The runs, and how much each log-probability has changed: 0, but with the scores as slope."""
    rows = rest.start.walkers if estimator == "lineage" else 1
    ending = _guarded_endings(key, rest.replace(schedule=schedule), runs, None)
    return ending, jnp.zeros((runs, rows))


@_sample.defjvp
def _sample_slope(runs: int, estimator: str, primals: Any, tangents: Any) -> Any:
    key, rest, schedule = primals
    ending = _guarded_endings(key, rest.replace(schedule=schedule), runs, estimator)
    leaves = zip(jax.tree.leaves(schedule), jax.tree.leaves(tangents[2]), strict=True)
    direction = jnp.concatenate([jnp.ravel(moved) for leaf, moved in leaves if is_real(leaf)])
    slopes = jnp.dot(ending.scores, direction.astype(float), precision="highest")
    ending = ending._replace(scores=None)
    still = jax.tree.map(jax.custom_derivatives.zero_from_primal, ending)
    return (ending, jnp.zeros(slopes.shape)), (still, slopes)


def _observed(ending: Ending, observable: Callable[[Any], Any], of: str) -> Array:
    """Values by run and walker, scaled so that their plain mean skips empty slots."""
    population = ending.population
    given = population.sites if of == "site" else population.energies
    values = jax.vmap(jax.vmap(observable))(ending.best_energy[:, None] if of == "best" else given)
    values = jnp.asarray(values, float)
    if population.alive is None or of == "best":
        return values
    alive = population.alive.reshape(values.shape[:2] + (1,) * (values.ndim - 2))
    return jnp.where(alive, values, 0) / jnp.mean(alive, axis=1, dtype=float, keepdims=True)


def _weights(values: Array, estimator: str) -> Array:
    """What each row of scores is multiplied by: its outcome, less the mean of the others'."""
    means, (runs, walkers) = jnp.mean(values, axis=1, keepdims=True), values.shape[:2]
    if estimator == "lineage":
        return (values - means) / (walkers - 1)
    return means if runs == 1 else (means - jnp.mean(means, axis=0)[None]) * runs / (runs - 1)
