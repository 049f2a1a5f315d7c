"""One numbered run as the reducers see it, and what its traced program tells about it."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.core import guards
from ssmc_jax.core.forks import require_unforked
from ssmc_jax.core.pytrees import Pytree, is_traced, set_fields, static
from ssmc_jax.core.randomness import run_key
from ssmc_jax.core.tracing import Traced, opened, programs_in
from ssmc_jax.ensemble.pacing import Run, bytes_of
from ssmc_jax.statistics.reducers.base import Reducer


class Measurement(Pytree):
    """Calling it with the two halves of a run's number gives the observations and the fault."""

    key_data: Any
    run: Any
    reducers: tuple[Reducer, ...]
    names: tuple[str, ...] = static()
    key_kind: Any = static()
    observer: Traced | None = None  # stands for the reducers

    def __init__(
        self, key: Array, run: Callable[[Array], Any], reducers: Mapping[str, Reducer]
    ) -> None:
        require_unforked()
        advice = "sample has no derivative: use ssmc.expectation"
        if is_traced(key, guards.without_derivative(run, advice)):
            raise TypeError("sample is a loop on the host: under jit, vmap or grad use simulate")
        if not callable(run):
            raise TypeError(
                "run must map a key to one run's result, as ssmc.Simulation and "
                f"ssmc.trees.Search do; got {type(run).__name__}"
            )
        if not (
            isinstance(reducers, Mapping)
            and reducers
            and all(isinstance(n, str) and isinstance(r, Reducer) for n, r in reducers.items())
        ):
            raise TypeError("reducers must be a dict such as {'p': reducers.successes('reached')}")
        if jax.tree_util.all_leaves([run]):  # a plain function
            run = jax.tree_util.Partial(run)
        key = typed_key(key)
        set_fields(self, run=run, reducers=tuple(reducers.values()), names=tuple(reducers))
        key_data = np.asarray(jax.random.key_data(key))
        set_fields(self, key_data=key_data, key_kind=jax.random.key_impl(key), observer=None)
        guards.require_memory(32 * self.walkers, f"{self.walkers:,} walkers", "use fewer")

    @property
    def walkers(self) -> int:
        """Of a built-in run; 0 for a user's own."""
        return int(getattr(getattr(self.run, "start", None), "walkers", 0))

    def __call__(self, low: Array, high: Array) -> tuple[Any, Array]:
        key = jax.random.wrap_key_data(self.key_data, impl=self.key_kind)
        key = run_key(key, low, high)
        if self.observer is None:
            return self._observed(self.run(key))
        observed: tuple[Any, Array] = self.observer(_result(self.run, key))
        return observed

    def reusable(self) -> "Measurement":
        """The same observations, from a program that later jobs of the same shapes share."""
        key = jax.random.wrap_key_data(self.key_data, impl=self.key_kind)
        plain = self.replace(run=self.run.reusable(key)) if isinstance(self.run, Run) else self
        try:
            observer = Traced.of(self._observed, _result.eval_shape(plain.run, key))
        except TypeError:  # a user's run may give more than arrays; a real fault will come again
            return plain
        return (
            plain if observer is None else plain.replace(reducers=(), names=(), observer=observer)
        )

    def _observed(self, result: Any) -> tuple[Any, Array]:
        parts = jax.tree.leaves(result, is_leaf=lambda part: hasattr(part, "fault"))
        faults = [jnp.ravel(part.fault) for part in parts if hasattr(part, "fault")]
        fault = guards.merge_faults(jnp.concatenate([jnp.zeros(1, jnp.int32), *faults]))
        return tuple(reducer.observe(result) for reducer in self.reducers), fault


class Together(Pytree):
    """Measurements of one structure, stacked, and run side by side."""

    stacked: Measurement

    @property
    def walkers(self) -> int:
        return self.stacked.walkers * len(self.stacked.key_data)

    def __call__(self, low: Array, high: Array) -> tuple[Any, Array]:
        return jax.vmap(lambda one: one(low, high))(self.stacked)


def typed_key(key: Any) -> Array:
    if not hasattr(key, "dtype"):
        raise TypeError(f"key must come from jax.random.key(seed); got {type(key).__name__}")
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    if key.shape:
        raise ValueError(f"give one key, not an array of shape {key.shape}")
    return key


# Under `jit`, so that each is traced once for its sizes, its digest and its loop.
_result = jax.jit(lambda run, key: run(key))
measure = jax.jit(lambda measurement, low, high: measurement(low, high))


class Outline:
    """The traced program of one run, and the sizes in it."""

    def __init__(self, measurement: Measurement | Together) -> None:
        traced = measure.trace(measurement, np.uint32(0), np.uint32(0))
        self.program, self.shapes = traced.jaxpr, traced.out_info
        self.observed_bytes = bytes_of(self.shapes)
        self.widest_bytes, self.carried_bytes = _sizes(opened(self.program))


@functools.lru_cache(maxsize=8)
def _sizes(whole: Any) -> tuple[int, int]:
    """In bytes: the largest array, and the largest state of a loop."""
    sizes = [
        (equation.primitive.name, bytes_of([out.aval for out in equation.outvars]))
        for program in programs_in(whole)
        for equation in opened(program).eqns
    ]
    widest = max(size for _, size in sizes)
    loops = [size for name, size in sizes if name in ("while", "scan")]
    return widest, max(1, max(loops, default=widest))
