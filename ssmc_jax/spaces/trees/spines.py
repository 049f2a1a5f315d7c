"""The paper's two trees. Their nodes are numbered by arithmetic, so depth costs no memory."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ssmc_jax.core.guards import require_count
from ssmc_jax.core.pytrees import set_fields
from ssmc_jax.spaces.trees.base import Tree


class SpineTree(Tree):
    """Each spine node has two children: a tooth, then the next spine node. The last is the goal."""

    def spine(self, level: Any) -> Any:
        """The number of the spine's node at a level."""
        raise NotImplementedError

    def is_goal(self, site: Any) -> Array:
        return jnp.asarray(site == self.spine(self.depth))


class Comb(SpineTree):
    """Level l has the spine's node 2l and a tooth 2l - 1. The first tooth goes on after them."""

    tooth: Any

    def __init__(self, depth: int, tooth: int) -> None:
        self._set_shape(depth, most_children=2)
        set_fields(self, tooth=tooth)

    def spine(self, level: Any) -> Any:
        return 2 * level

    def _node_count(self) -> Any:
        return 2 * self.depth + self.tooth

    def level(self, site: Any) -> Array:
        return _whole(jnp.where(site > 2 * self.depth, site - 2 * self.depth + 1, (site + 1) >> 1))

    def _child_count(self, site: Any, level: Any) -> Array:
        long_tooth = ((site == 1) | (site > 2 * self.depth)) & (level < self.tooth)
        return _whole(jnp.where((site == 2 * level) & (level < self.depth), 2, _whole(long_tooth)))

    def _child(self, site: Any, level: Any, index: Any) -> Array:
        return _whole(jnp.where(site == 1, 2 * self.depth + 1, site + 1 + index))

    def _parent(self, site: Any, level: Any, rank: Any) -> tuple[Array, Array]:
        above = jnp.where(site > 2 * self.depth, jnp.where(level == 2, 1, site - 1), 2 * level - 2)
        return _whole(jnp.maximum(above, 0)), _whole(site == 2 * level)


class Waterfall(SpineTree):
    """Nodes are numbered level by level: the teeth from the oldest, then the spine."""

    def __init__(self, depth: int) -> None:
        self._set_shape(depth, most_children=2)

    def spine(self, level: Any) -> Any:
        # The long teeth end one level early, which leaves two nodes at the last.
        return _first_of(level) + level - level // self.depth * (level - 1)

    def _node_count(self) -> Any:
        return _first_of(self.depth) + 2

    def level(self, site: Any) -> Array:
        guess = _whole((jnp.sqrt(8 * jnp.asarray(site, jnp.float32) + 1) - 1) / 2)
        return guess + _whole(site >= _first_of(guess + 1)) - _whole(site < _first_of(guess))

    def _child_count(self, site: Any, level: Any) -> Array:
        on_spine = (site == _first_of(level) + level) & (level < self.depth)
        return _whole(jnp.where(on_spine, 2, _whole(level < self.depth - 1)))

    def _child(self, site: Any, level: Any, index: Any) -> Array:
        return _whole(site + index + jnp.where(level < self.depth - 1, level + 1, 1))

    def _parent(self, site: Any, level: Any, rank: Any) -> tuple[Array, Array]:
        on_spine = site == self.spine(level)
        above = site - _whole(on_spine) - jnp.where(level < self.depth, level, 1)
        return _whole(jnp.maximum(above, 0)), _whole(on_spine)


def _first_of(level: Any) -> Any:
    return level * (level + 1) >> 1


def _whole(value: Any) -> Array:
    return jnp.asarray(value).astype(jnp.int32)


def _checked_depth(depth: int, most: int) -> int:
    if require_count("depth", depth) > most:
        raise ValueError(f"node numbers overflow past depth {most:,}; use trees.implicit")
    return int(depth)


def comb(depth: int, *, tooth: int | None = None) -> Comb:
    """A spine whose teeth have length 1, but for the root's: `tooth`, by default `depth - 1`."""
    depth = _checked_depth(depth, 2**29)
    tooth = max(1, depth - 1) if tooth is None else require_count("tooth", tooth)
    if tooth > depth:
        raise ValueError(f"a tooth of length {tooth} would end below the goal, at depth {depth}")
    return Comb(depth, tooth)


def waterfall(depth: int) -> Waterfall:
    """A spine whose tooth at level j has length `max(1, depth - 1 - j)`."""
    return Waterfall(_checked_depth(depth, 46_000))
