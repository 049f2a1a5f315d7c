"""`thermodynamics`: log Z and what follows from it, by population annealing."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.core import guards
from ssmc_jax.core.errors import warn
from ssmc_jax.core.pytrees import is_traced
from ssmc_jax.ensemble import precision
from ssmc_jax.ensemble.instances import Instances
from ssmc_jax.ensemble.ladders import SWEEPS, Climb
from ssmc_jax.ensemble.measurement import typed_key
from ssmc_jax.kernels import Metropolis, Sweep
from ssmc_jax.kernels.base import Start
from ssmc_jax.physics import slopes
from ssmc_jax.physics.jobs import Sampling, Study
from ssmc_jax.physics.ladders import ladder_to, warn_if_start_drifts
from ssmc_jax.spaces import Graph, Hypercube, Probe, Site, Space, Tree, on_wide_sites, opened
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
    sweeps: int = SWEEPS,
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

    `jax.grad` of `log_z.value` or `free_energy.value` reaches the space's energies.
    """
    if is_traced(guards.without_derivative(betas, "the slope of log Z by β is -energy.value")):
        raise TypeError("the ladder shapes the program: give betas as numbers known before jit")
    instances, asked = Instances.of(space), _checked(betas)
    example, disorder = instances.example(), instances.draw is not None
    pairs = runs if disorder or runs is None else -(-guards.require_count("runs", runs) // 2)
    usual, log_size = _RUNS if disorder else _RUNS // 2, _log_size(example, log_size)
    start = Start(guards.require_count("walkers", walkers, least=2))
    guards.require_memory(64 * walkers, f"{walkers:,} walkers", "use fewer")
    if rule == "uniform":
        raise ValueError("the uniform rule ignores β: use 'metropolis' or 'heat-bath'")
    kind = Sweep if isinstance(example, Hypercube) else Metropolis
    kernel = kind(1.0, guards.require_count("sweeps", sweeps), rule, resampling=resampling)
    climb = Climb(instances, kernel, start, None, _named(observables or {}), overlap)
    job = _Job(climb, asked, pairs, usual, log_size, options)
    site = jax.eval_shape(lambda: instances(key)[0].random_site(key))
    hidden = guards.without_derivative(_closed_over(climb, site), slopes.ADVICE)
    if instances.space is not None:
        space = opened(instances.space, site, ("random_site",))
        if is_traced(space):
            return slopes.differentiable(job.on_space, key, space)
    return job.run(key, climb, is_traced(hidden))


@dataclass(frozen=True, eq=False)
class _Job:
    climb: Climb
    asked: np.ndarray
    pairs: int | None
    usual_pairs: int
    log_size: float
    options: Sampling

    def on_space(self, key: Array, space: Space, probe: Probe | None) -> Thermodynamics:
        return self.run(key, self.climb.replace(instances=Instances(space), probe=probe), False)

    def run(self, key: Array, climb: Climb, closes_over_tracers: bool) -> Thermodynamics:
        if closes_over_tracers or is_traced(key, climb, lax.iota(np.int32, 1)):
            return self._in_one_program(key, climb)
        study = Study(key, self.pairs, self.usual_pairs, self.options)
        with study.begun():
            example = climb.instances.example()
            if climb.instances.draw is None:
                precision.warn_if_blurred(example, climb.start)
            climb = climb.fitted()
            if not isinstance(example, Hypercube | Graph):
                warn_if_start_drifts(climb)
            ladder, first = self.asked.reshape(-1).tolist(), float(self.asked.flat[0])
            if first > 0:
                ladder = study.plan([first], lambda key: ladder_to(key, climb, first))[:-1] + ladder
            climb = climb.replace(betas=np.array(ladder))
            found: Thermodynamics = study.result(climb, "thermodynamics", self._reducer(climb))
        _warn_if_too_few(found)
        return found

    def _in_one_program(self, key: Array, climb: Climb) -> Thermodynamics:
        given = {name for name, value in self.options.items() if value not in (None, False)}
        if hosts := given - {"confidence"}:
            raise TypeError(
                f"{min(hosts)} needs a loop on the host: leave it out under jit or vmap"
            )
        if self.asked.flat[0] > 0:
            raise TypeError("no pilot can run under jit or vmap: give the whole ladder, from β = 0")
        climb = climb.fitted().replace(betas=self.asked.reshape(-1))
        pairs = guards.require_count("runs", self.usual_pairs if self.pairs is None else self.pairs)
        reducer, confidence = self._reducer(climb), self.options.get("confidence", 0.95)
        return slopes.in_one_program(
            typed_key(key), climb, pairs, reducer, confidence, _warn_if_too_few
        )

    def _reducer(self, climb: Climb) -> LadderReducer:
        hidden = len(climb.betas) - len(self.asked) if self.asked.ndim else 0
        facts = self.log_size, climb.instances.constant, climb.start.walkers
        disorder = climb.instances.draw is not None
        return LadderReducer(None, tuple(climb.betas.tolist()), hidden, *facts, disorder)


def _closed_over(climb: Climb, site: Site) -> list[Array]:
    """The traced values in a user's functions."""
    site = jax.tree.map(jnp.zeros_like, site)

    def use_all() -> Any:
        drawn = climb.instances.draw and climb.instances(jax.random.key(0))
        overlap = climb.overlap and on_wide_sites(climb.overlap)(site, site)
        return drawn, overlap, [on_wide_sites(function)(site) for _, function in climb.observables]

    return list(jax.closure_convert(use_all)[1])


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
