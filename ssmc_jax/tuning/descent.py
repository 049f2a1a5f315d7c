"""The optimiser's loop."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.core.errors import SimulationError
from ssmc_jax.core.extras import require
from ssmc_jax.core.pytrees import usual_promotion
from ssmc_jax.schedules import Family, Schedule

Listener = Callable[[int, float, Schedule], None]


class Learner(NamedTuple):
    """`score(key, parameters, instance)` gives the objective, and the slope of what is lowered."""

    family: Family
    score: Callable[[Array, Any, int], tuple[Any, Any]]
    gradient: str
    pace: float | None = None  # where slopes have a known scale: plain descent's rate, over Adam's


def descend(
    key: Array,
    learner: Learner,
    instances: Sequence[int],
    iterations: int,
    learning_rate: float,
    optimizer: Any,
    on_iteration: Listener | None,
) -> tuple[Any, np.ndarray]:
    """The last parameters, and the objective before each update."""
    optax = require("optax", "tune")
    if optimizer is None:
        rate = optax.cosine_decay_schedule(learning_rate * (learner.pace or 1), iterations, 0.1)
        # Adam would wander as fast along a flat direction as it descends a steep one.
        optimizer = optax.sgd(rate) if learner.pace else optax.adam(rate, b2=0.95)

    @jax.jit
    def update(parameters: Any, state: Any, slopes: list[Any]) -> tuple[Any, Any]:
        slope = jax.tree.map(lambda *parts: sum(parts) / len(parts), *slopes)
        with usual_promotion():  # optax needs it
            change, state = optimizer.update(slope, state, parameters)
        return optax.apply_updates(parameters, change), state

    parameters = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), learner.family.initial)
    state, history = optimizer.init(parameters), []
    for iteration in range(iterations):
        keys = jax.random.split(jax.random.fold_in(key, iteration), len(instances))
        scores = (learner.score(keys[k], parameters, one) for k, one in enumerate(instances))
        values, slopes = zip(*scores, strict=True)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((values, slopes))):
            raise SimulationError(f"the objective or its gradient is NaN in iteration {iteration}")
        history.append(float(np.mean(values)))
        parameters, state = update(parameters, state, slopes)
        if on_iteration is not None:
            on_iteration(iteration, history[-1], schedule_at(learner.family, parameters))
    return parameters, np.array(history)


def schedule_at(family: Family, parameters: Any) -> Schedule:
    return jax.tree.map(np.asarray, _called(family, parameters))


_called = jax.jit(lambda family, parameters: family(parameters))


def waves(count: int, points: int) -> np.ndarray:
    """So many cosines, from the flat one up, at evenly spaced points."""
    return np.cos(np.pi * np.outer(np.arange(count), np.linspace(0, 1, points)))
