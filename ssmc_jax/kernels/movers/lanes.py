"""Walkers side by side, so that a variable's value in all of them is one row of an array."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from ssmc_jax.kernels.movers.offers import Moved, Offers
from ssmc_jax.native import computed
from ssmc_jax.spaces.packed import WORD, PackedBits

Mover = Callable[[Any, Array, Array, Offers], Moved]


def to_spins(words: Array, variables: int) -> Array:
    """`spins[variable, lane]`, -1 or +1, from one packed string a lane."""
    places = jnp.arange(WORD, dtype=jnp.uint32)[:, None]
    bits = ((words.T[:, None, :] >> places) & 1).reshape(-1, len(words))[:variables]
    return jnp.where(bits == 1, 1, -1).astype(float)


def to_words(spins: Array) -> Array:
    return PackedBits.pack(spins.T > 0).words


@functools.cache
def in_blocks(mover: Mover, width: int | None) -> Mover:
    """Runs a mover on `width` walkers at a time, or on all at once.

    Under `vmap`, the walkers of all runs line up as more lanes, and the loops stay scalar.
    """

    @custom_vmap
    def move(space: Any, sweeps: Array, words: Array, offers: Offers) -> Moved:
        walkers = len(words)
        if width is None or walkers == width:
            return mover(space, sweeps, words, offers)

        def split(lanes: Array) -> Array:
            spare = [(0, -walkers % width)] + [(0, 0)] * (lanes.ndim - 1)
            return jnp.pad(lanes, spare).reshape(-1, width, *lanes.shape[1:])

        blocks = jax.tree.map(split, (words, offers))
        moved = lax.map(lambda block: mover(space, sweeps, *block), blocks)
        return jax.tree.map(lambda lanes: lanes.reshape(-1, *lanes.shape[2:])[:walkers], moved)

    @move.def_vmap
    def move_runs(runs: int, batched: Any, *arguments: Any) -> tuple[Moved, Moved]:
        def for_each_run(value: Array, has_runs: bool) -> Array:
            return value if has_runs else jnp.broadcast_to(value, (runs, *value.shape))

        every = jax.tree.map(for_each_run, arguments, tuple(batched))
        if any(jax.tree.leaves(batched[:2])):  # each run has its own instance
            moved = lax.map(lambda one: move(*one), every)
        else:
            lanes = computed(every[2:])  # LLVM can hang on hashes fused with this reshape
            lanes = jax.tree.map(lambda value: value.reshape(-1, *value.shape[2:]), lanes)
            moved = move(*arguments[:2], *lanes)
            moved = jax.tree.map(lambda value: value.reshape(runs, -1, *value.shape[1:]), moved)
        return moved, jax.tree.map(lambda _: True, moved)

    return move
