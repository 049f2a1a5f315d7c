"""`thermodynamics`: log Z and what follows from it, by population annealing."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import numpy as np
from jax import Array

from ssmc_jax.core import guards
from ssmc_jax.core.errors import warn
from ssmc_jax.core.pytrees import is_traced
from ssmc_jax.ensemble import precision
from ssmc_jax.ensemble.instances import Instances
from ssmc_jax.ensemble.ladders import Climb
from ssmc_jax.kernels import Metropolis, Sweep
from ssmc_jax.kernels.base import Start, fitted
from ssmc_jax.physics.jobs import Sampling, Study
from ssmc_jax.physics.ladders import ladder_to, warn_if_start_drifts
from ssmc_jax.spaces import Graph, Hypercube, Site, Space, Tree
from ssmc_jax.statistics.reducers.ladders import QUANTITIES, LadderReducer, Thermodynamics

_RUNS = 32
_LARGEST_FAMILY, _MOST_VARIANCE = 0.1, 0.5  # as a share of the walkers; and of log Z


def thermodynamics(
    key: Array,
    space: Any,
    betas: Any,
    *,
    walkers: int = 2048,
    runs: int | None = None,
    sweeps: int = 10,
    observables: Mapping[str, Callable[[Site], Any]] | None = None,
    overlap: Callable[[Site, Site], Any] | None = None,
    log_size: float | None = None,
    resampling: str = "systematic",
    rule: str = "metropolis",
    **options: Unpack[Sampling],
) -> Thermodynamics:
    """log Z, the free energy, energy, heat capacity, entropy and overlap at each β.

    space: a problem, or a `Space` with symmetric moves and a uniform `random_site`. A function from
        a key to either draws an instance for each run, and gives the average over disorder.
    betas: rising, with `sweeps` at each. Given one number, a pilot chooses the ladder up to it.
    runs: by default 32, unless another limit is given. They come in pairs, for the overlap.
    observables: functions of one site, by name.
    overlap: a function of two sites. Bit strings have that of their spins by default.
    log_size: log Z at β = 0, forbidden sites included; by default from the space's `size`, or 0.
    options: `sample`'s time_limit, precision, tolerance (both of the last log Z), confidence,
        devices, checkpoint, checkpoint_every and progress.
    """
    if is_traced(key, space, betas):
        raise TypeError("thermodynamics is a loop on the host: call it outside jit, vmap and grad")
    instances, asked = Instances.of(space), _checked(betas)
    example, disorder = instances.example(), instances.draw is not None
    pairs = runs if disorder or runs is None else -(-guards.require_count("runs", runs) // 2)
    study = Study(key, pairs, _RUNS if disorder else _RUNS // 2, options)
    log_size = _log_size(example, log_size)
    start = Start(guards.require_count("walkers", walkers, least=2))
    guards.require_memory(64 * walkers, f"{walkers:,} walkers", "use fewer")
    if rule == "uniform":
        raise ValueError("the uniform rule ignores β: use 'metropolis' or 'heat-bath'")
    kind = Sweep if isinstance(example, Hypercube) else Metropolis
    kernel = kind(1.0, guards.require_count("sweeps", sweeps), rule, resampling=resampling)
    with study.begun():
        if not disorder:
            precision.warn_if_blurred(example, start)
        climb = Climb(instances, kernel, start, None, _named(observables or {}), overlap)
        fixed, climb = fitted(kernel, climb)
        climb = climb.replace(kernel=fixed)
        if not isinstance(example, Hypercube | Graph):
            warn_if_start_drifts(climb)
        ladder, first = asked.reshape(-1).tolist(), float(asked.flat[0])
        if first > 0:
            ladder = study.plan([first], lambda key: ladder_to(key, climb, first))[:-1] + ladder
        hidden = len(ladder) - len(asked) if asked.ndim else 0
        facts = tuple(ladder), hidden, log_size, instances.constant, start.walkers, disorder
        climb = climb.replace(betas=np.array(ladder))
        found: Thermodynamics = study.result(climb, "thermodynamics", LadderReducer(None, *facts))
    _warn_if_too_few(found)
    return found


def _checked(betas: Any) -> np.ndarray:
    betas = np.asarray(betas, np.float64)
    if betas.ndim > 1 or not betas.size:
        raise ValueError(f"betas must be one number or a list of them; got shape {betas.shape}")
    if not (sound := np.isfinite(betas) & (betas >= 0)).all():
        raise ValueError(f"β must be finite and at least 0; got {betas[~sound].flat[0]}")
    if (np.diff(betas.reshape(-1)) < 0).any():
        raise ValueError("betas must rise, since the population cools: sort them")
    return betas


def _named(observables: Any) -> tuple[tuple[str, Callable[[Site], Any]], ...]:
    is_dict = isinstance(observables, Mapping)
    if not (is_dict and all(isinstance(k, str) and callable(f) for k, f in observables.items())):
        raise TypeError("observables must be a dict such as {'m': lambda site: site.mean()}")
    if taken := observables.keys() & {*QUANTITIES, "beta", "rho_t", "log_z_variance", "runs"}:
        raise ValueError(f"the result has its own {min(taken)!r}: rename that observable")
    return tuple(observables.items())


def _log_size(space: Space, given: float | None) -> float:
    if isinstance(space, Tree):
        raise TypeError("walkers on a tree start at its root, and not uniformly: use tree.graph()")
    if given is None:
        return math.log(space.size or 1)
    if not math.isfinite(given):
        raise ValueError(f"log_size must be a finite number; got {given}")
    return float(given)


def _warn_if_too_few(found: Thermodynamics) -> None:
    # Every family has one walker at least, which says nothing against a small population.
    crowded = found.rho_t - 1 > _LARGEST_FAMILY * found.walkers
    if (doubtful := crowded | (found.log_z_variance > _MOST_VARIANCE)).any():
        warn(
            f"the population is too small from β = {found.betas[doubtful.argmax()]:.4g} on: ρ_t "
            f"reaches {found.rho_t.max():.3g} of {found.walkers:,} walkers, and the variance of "
            f"log Z {found.log_z_variance.max():.2g}. The estimates may be biased and their "
            "intervals too narrow: use more walkers, more sweeps or a finer ladder",
            RuntimeWarning,
        )
