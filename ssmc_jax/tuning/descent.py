"""The optimiser's loop."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax import schedules
from ssmc_jax.core.errors import SimulationError, require_choice
from ssmc_jax.core.extras import require
from ssmc_jax.core.forks import require_unforked
from ssmc_jax.core.guards import require_count
from ssmc_jax.core.pytrees import real_array, usual_promotion
from ssmc_jax.exact.listing import MOST_SITES, require_listable
from ssmc_jax.kernels import Kernel, Step, resolve
from ssmc_jax.kernels.base import warn_if_beta_is_ignored
from ssmc_jax.schedules import Family, Schedule
from ssmc_jax.spaces import Space
from ssmc_jax.tuning.objectives import GRADIENTS, Instance, Scorer, energies_of

_MOST_SITES_BY_DEFAULT = 2**10


class Tuned(NamedTuple):
    schedule: Schedule
    parameters: Any  # `family.replace(initial=parameters)` goes on from here
    history: np.ndarray  # the objective before each update, averaged over the instances
    gradient: str  # the kind that was used


def tune(
    key: Array,
    spaces: Space | Sequence[Space],
    family: Family | Schedule,
    *,
    objective: str = "energy",
    target: Any = None,
    best: bool = False,
    gradient: str = "auto",
    kernel: Kernel | str = "step",
    walkers: int = 64,
    runs: int = 256,
    dt: Any = None,
    start: Any = None,
    energy_scale: Any = 1.0,
    iterations: int = 100,
    learning_rate: float = 0.1,
    optimizer: Any = None,
    spread: float = 0.2,
    on_iteration: Callable[[int, float, Schedule], None] | None = None,
) -> Tuned:
    """Lower the mean final energy, or raise the probability of success, over one space or several.

    family: from `schedules.family`. A schedule stands for its family at a fixed total cost.
    objective: "energy", or "success": an energy of at most `target`, which is one number or one
        for each space, and by default the lowest energy of a space that can be listed.
    best: judge a run by the lowest energy it ever saw, not by its final walkers.
    gradient: "exact" goes through `exact.heat`; "score" and "lineage" through `expectation`;
        "perturbed" compares runs whose parameters differ by about `spread`, and suits long runs.
        "auto" is exact for the step on up to 1,024 sites, and otherwise perturbed.
    energy_scale: the unit of energy, one or one for each space, so that one schedule fits all.
    optimizer: any from optax. The default is Adam, with `learning_rate` decaying to a tenth.
    on_iteration: called with the iteration's number, its objective and the schedule after it.
    """
    require_unforked()
    optax = require("optax", "tune")
    iterations = require_count("iterations", iterations)
    if not (0 < learning_rate < np.inf and 0 < spread < np.inf):
        raise ValueError(f"learning_rate and spread must be above 0; got {learning_rate}, {spread}")
    instances = _instances(spaces, objective, target, energy_scale)
    family, kernel = _as_family(family), resolve(kernel, dt)
    warn_if_beta_is_ignored(kernel, family(family.initial))
    gradient = _chosen(gradient, instances, kernel, best)
    sizes = require_count("walkers", walkers), require_count("runs", runs, least=2)
    start = None if start is None else real_array(start)
    score = Scorer(family, kernel, start, gradient, spread, bool(best), *sizes)
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(learning_rate, iterations, 0.1), b2=0.95)
    sign = 1 if objective == "energy" else -1

    @jax.jit
    def update(parameters: Any, state: Any, slopes: list[Any]) -> tuple[Any, Any]:
        slope = jax.tree.map(lambda *parts: sign * sum(parts) / len(parts), *slopes)
        with usual_promotion():  # optax needs it
            change, state = optimizer.update(slope, state, parameters)
        return optax.apply_updates(parameters, change), state

    parameters = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), family.initial)
    state, history = optimizer.init(parameters), []
    for iteration in range(iterations):
        keys = jax.random.split(jax.random.fold_in(key, iteration), len(instances))
        scores = (score(keys[k], parameters, instance) for k, instance in enumerate(instances))
        values, slopes = zip(*scores, strict=True)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((values, slopes))):
            raise SimulationError(f"the objective or its gradient is NaN in iteration {iteration}")
        history.append(float(np.mean(values)))
        parameters, state = update(parameters, state, slopes)
        if on_iteration is not None:
            on_iteration(iteration, history[-1], _schedule_at(family, parameters))
    if objective == "success" and not any(history):
        raise SimulationError(
            "no run reached its target, so there was nothing to learn from: raise the target, "
            "lengthen the schedule, or use the energy as the objective"
        )
    return Tuned(_schedule_at(family, parameters), parameters, np.array(history), gradient)


def _schedule_at(family: Family, parameters: Any) -> Schedule:
    return jax.tree.map(np.asarray, _called(family, parameters))


_called = jax.jit(lambda family, parameters: family(parameters))


def _as_family(given: Family | Schedule) -> Family:
    if isinstance(given, Family):
        return given
    thermal = isinstance(given, schedules.shapes.Thermal)
    return schedules.family(given, fixed_cost=None if thermal else "total")


def _instances(spaces: Any, objective: str, target: Any, energy_scale: Any) -> list[Instance]:
    spaces = list(spaces) if isinstance(spaces, Sequence) else [spaces]
    if not spaces or not all(isinstance(space, Space) for space in spaces):
        raise TypeError("spaces must be a ssmc.Space or a list of them; see ssmc.space_of(problem)")

    def one_each(name: str, given: Any) -> np.ndarray:
        given = np.asarray(given, np.float64)
        if given.shape not in ((), (len(spaces),)) or not np.isfinite(given).all():
            raise ValueError(f"{name} must be a finite number, or one for each of the spaces")
        return np.broadcast_to(given, len(spaces))

    targets: Any = [None] * len(spaces)
    require_choice("objective", objective, ("energy", "success"))
    if objective == "energy" and target is not None:
        raise ValueError("a target is for objective='success'")
    if objective == "success":
        if target is None and any((space.size or np.inf) > MOST_SITES for space in spaces):
            raise ValueError("objective='success' needs a target on a space too large to list")
        lowest = (energies_of(space).min() for space in spaces)
        targets = one_each("target", list(lowest) if target is None else target)
    if ((units := one_each("energy_scale", energy_scale)) <= 0).any():
        raise ValueError("energy_scale must be above 0")
    return [Instance(*parts) for parts in zip(spaces, targets, units, strict=True)]


def _chosen(gradient: str, instances: list[Instance], kernel: Kernel, best: bool) -> str:
    follows_heat = isinstance(kernel, Step) and not best
    if gradient == "auto":
        small = all((one.space.size or np.inf) <= _MOST_SITES_BY_DEFAULT for one in instances)
        return "exact" if small and follows_heat else "perturbed"
    require_choice("gradient", gradient, ("auto", *GRADIENTS))
    if gradient == "exact":
        if not follows_heat:
            raise ValueError("the exact gradient is that of the step's final law: sample instead")
        for instance in instances:
            require_listable(instance.space)
    return gradient
