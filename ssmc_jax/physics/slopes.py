"""Thermodynamics under JAX's transformations, where `∂ log Z / ∂θ = -β ⟨∂E/∂θ⟩`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ssmc_jax.backends import batch_size
from ssmc_jax.core import guards
from ssmc_jax.core.errors import NotDifferentiableError
from ssmc_jax.ensemble.ladders import SLOPE, Climb
from ssmc_jax.ensemble.pacing import map_runs
from ssmc_jax.spaces import Probe, Space
from ssmc_jax.statistics.reducers.base import Intervals
from ssmc_jax.statistics.reducers.ladders import LadderReducer, Readings, Thermodynamics

Measure = Callable[[Array, Space, Probe | None], Thermodynamics]

ADVICE = (
    "ssmc.thermodynamics has first derivatives of log_z.value and free_energy.value, by the "
    "energies of one space; for a mean use ssmc.expectation"
)


def differentiable(measure: Measure, key: Array, space: Space) -> Thermodynamics:
    return Thermodynamics(**_measured(measure, key, space))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _measured(measure: Measure, key: Array, space: Space) -> dict[str, Any]:
    return _as_arrays(measure(key, space, None))


def _as_arrays(found: Thermodynamics) -> dict[str, Any]:
    return jax.tree.map(jnp.asarray, vars(found))


def _forward(measure: Measure, key: Any, space: Any) -> tuple[dict[str, Any], Any]:
    moving = [leaf.perturbed for leaf in jax.tree.leaves(space)]
    space = guards.without_derivative(jax.tree.map(lambda leaf: leaf.value, space), ADVICE)
    probe = Probe.of(space, moving)
    fields = _as_arrays(measure(key.value, space, probe))
    return fields, (probe, fields["betas"], fields["observables"].pop(SLOPE).value)


def _backward(measure: Measure, kept: Any, wanted: dict[str, Any]) -> tuple[None, Space]:
    probe, betas, slopes = kept
    rest, by_beta = dict(wanted), jnp.zeros_like(betas)
    of_last = rest.pop("value")
    if not isinstance(of_last, SymbolicZero):
        by_beta = by_beta.at[-1].add(-betas[-1] * of_last)
    for name, factor in (("log_z", -betas), ("free_energy", 1)):
        of_value, *rest[name] = rest[name]
        by_beta += 0 if isinstance(of_value, SymbolicZero) else factor * of_value
    rest.pop("betas")
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(rest)):
        raise NotDifferentiableError(ADVICE)
    slope = jnp.dot(by_beta, slopes, precision="highest")
    leaves = probe.spread(slope, [None] * len(probe.leaves))
    return None, jax.tree.unflatten(probe.structure, leaves)


_measured.defvjp(_forward, _backward, symbolic_zeros=True)


def in_one_program(
    key: Array,
    climb: Climb,
    pairs: int,
    reducer: LadderReducer,
    confidence: float,
    review: Callable[[Thermodynamics], None],
) -> Thermodynamics:
    """All runs at once. Their readings go to the host, which adds them up in doubles as ever."""
    size = batch_size(pairs, 2 * climb.start.walkers, 2**20)
    readings = map_runs(lambda key, _: climb(key), key, pairs, size)
    guards.report(readings.fault)
    readings = reducer.observe(readings)

    def reduced(readings: Readings) -> Thermodynamics:
        readings = jax.tree.map(np.asarray, readings)
        state = reducer.add(reducer.start(jax.tree.map(lambda x: x[0], readings)), 0, readings)
        return reducer.finish(state, pairs, Intervals(confidence, False))

    def narrowed(found: Thermodynamics) -> dict[str, Any]:
        def narrow(leaf: Any) -> np.ndarray:
            return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))

        return jax.tree.map(narrow, vars(found))

    def on_the_host(readings: Readings) -> dict[str, Any]:
        review(found := reduced(readings))
        return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), narrowed(found), shapes)

    shapes = narrowed(reduced(jax.tree.map(lambda x: np.ones(x.shape, x.dtype), readings)))
    return Thermodynamics(
        **jax.pure_callback(on_the_host, shapes, readings, vmap_method="sequential")
    )
