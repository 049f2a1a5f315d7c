"""Functions of a list of walkers, which under `vmap` take the walkers of all runs as one list.

So their loops stay scalar. Each is called as `function(shared, walkers)`: every array in
`walkers`, and in the result, has an entry for each walker on its first axis.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from ssmc_jax.backends.cpu.compiler import stored

OfWalkers = Callable[[Any, Any], Any]


@functools.cache
def pooled(function: OfWalkers, width: int | None = None, fewer: bool = False) -> OfWalkers:
    """With a `width`, it is given that many walkers at a time, or `fewer` if there are no more."""

    @custom_vmap
    def call(shared: Any, walkers: Any) -> Any:
        count = len(jax.tree.leaves(walkers)[0])
        if width is None or count == width or (fewer and count < width):
            return function(shared, walkers)

        def split(values: Array) -> Array:
            spare = [(0, -count % width)] + [(0, 0)] * (values.ndim - 1)
            return jnp.pad(values, spare).reshape(-1, width, *values.shape[1:])

        blocks = lax.map(functools.partial(function, shared), jax.tree.map(split, walkers))
        return jax.tree.map(lambda values: _joined(values)[:count], blocks)

    @call.def_vmap
    def call_for_runs(runs: int, batched: Any, shared: Any, walkers: Any) -> Any:
        def for_each_run(value: Array, has_runs: bool) -> Array:
            return value if has_runs else jnp.broadcast_to(value, (runs, *value.shape))

        walkers = jax.tree.map(for_each_run, walkers, batched[1])
        if any(jax.tree.leaves(batched[0])):  # each run has its own instance
            shared = jax.tree.map(for_each_run, shared, batched[0])
            results = lax.map(lambda run: call(*run), (shared, walkers))
        else:
            # Stored first: LLVM can hang on hashes fused with this reshape.
            results = call(shared, jax.tree.map(_joined, stored(walkers)))
            results = jax.tree.map(lambda value: value.reshape(runs, -1, *value.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return lambda shared, walkers: call(jax.tree.map(jnp.asarray, shared), walkers)


def _joined(values: Array) -> Array:
    return values.reshape(-1, *values.shape[2:])
