"""What every tree and layered graph is: levels of nodes, and a space with staged edges."""

import functools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from ssmc_jax.choices import pick
from ssmc_jax.guards import require_memory
from ssmc_jax.pytrees import is_traced, real_array, select, static
from ssmc_jax.randomness import Stream
from ssmc_jax.spaces.base import Space
from ssmc_jax.spaces.graph import StagedGraph
from ssmc_jax.trees.weights import Equal, Weights, resolve

_DEFAULT_ENERGY_DROP = 1e4
_BYTES_PER_STAGED_EDGE = 64


class Tree(Space):
    """A rooted tree or layered graph. Walkers start at the root, which is at level 0.

    As a space, a node's energy is `energy_drop × (depth - level)`, an edge's weight is its rate,
    and stage j of `schedules.staged` has the edges between levels j and j + 1.
    """

    depth: Any  # traced, so that one compiled search serves every depth
    energy_drop: Any
    _weights: Weights
    _stage: Any
    upward: bool = static()
    _most_children: int | None = static()
    _most_parents: int = static()
    _numbered: ClassVar[bool] = True
    _blurred = False  # levels differ by all of `energy_drop`

    def _set_shape(self, depth: int, most_children: int | None, most_parents: int = 1) -> None:
        self._set(
            depth=depth,
            energy_drop=real_array(_DEFAULT_ENERGY_DROP),
            _weights=Equal(real_array(1.0)),
            _stage=None,
            upward=True,
            _most_children=most_children,
            _most_parents=most_parents,
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(depth {self.depth})"

    def with_rates(
        self, *, weights: Any = None, energy_drop: Any = None, upward: bool | None = None
    ) -> Self:
        """The same nodes with other dynamics. What is left out stays as it was.

        weights: "equal" (at first), "gww" for those that give Go-With-The-Winners' law, one
            number, the weight of the edge into each node, or a function of (parent, child).
        energy_drop: the paper's E, at first 10,000.
        upward: whether an edge also carries walkers back up, as it does at first.
        """
        tree = self if upward is None else self.replace(upward=bool(upward))
        if weights is not None:
            tree = tree.replace(_weights=resolve(weights, tree))
        if energy_drop is not None:
            drop = real_array(energy_drop)
            if drop.ndim or not (is_traced(drop) or 0 <= drop < np.inf):
                raise ValueError(f"energy_drop must be one finite number from 0 up; got {drop}")
            tree = tree.replace(energy_drop=drop)
        return tree

    # The shape. Level-by-level searches know a node's level, so they pass it in.

    @property
    def root(self) -> Any:
        return np.int32(0)

    def level(self, site: Any) -> Array:
        raise NotImplementedError

    def is_goal(self, site: Any) -> Array:
        raise NotImplementedError

    def _child_count(self, site: Any, level: Any) -> Array:
        raise NotImplementedError

    def _child(self, site: Any, level: Any, index: Any) -> Any:
        raise NotImplementedError

    def _parent_count(self, site: Any, level: Any) -> Array:
        return jnp.asarray(level > 0, jnp.int32)

    def _parent(self, site: Any, level: Any, rank: Any) -> tuple[Any, Array]:
        """One of the node's parents, and which child of it the node is."""
        raise NotImplementedError

    def _label(self, site: Any) -> Any:
        """What tells a node from the others of its level."""
        return site

    # Weighted edges.

    def _child_weights(self, site: Any, level: Any) -> Array:
        if self._most_children is None:
            raise ValueError("weights(parent, child) needs trees.implicit(..., max_children=)")
        count, indices = self._child_count(site, level), _indices(self._most_children)
        safe = jnp.where(indices < count, indices, 0)
        weights = jax.vmap(lambda index: self._weights.of(self, site, level, index))(safe)
        return jnp.where(indices < count, _nan_if_negative(weights), 0)

    def _down_rate(self, site: Any, level: Any) -> Array:
        if not self._weights.even:
            return jnp.sum(self._child_weights(site, level))
        return self._child_count(site, level) * self._weights.of(self, site, level, 0)

    def _child_at(self, site: Any, level: Any, share: Array) -> Any:
        """The child that a uniform `share` in (0, 1) picks, in proportion to the weights."""
        if not self._weights.even:
            return self._child(site, level, pick(self._child_weights(site, level), share))
        count = self._child_count(site, level)
        index = jnp.minimum((share * count).astype(jnp.int32), jnp.maximum(count - 1, 0))
        return self._child(site, level, index)

    def _parent_edges(self, site: Any, level: Any) -> tuple[Any, Array]:
        """The node's parents and the weights of their edges to it, padded with weight 0."""
        count, ranks = self._parent_count(site, level), _indices(self._most_parents)

        def edge(rank: Array) -> tuple[Any, Array]:
            parent, index = self._parent(site, level, jnp.where(rank < count, rank, 0))
            weight = self._weights.of(self, parent, jnp.maximum(level - 1, 0), index)
            return parent, jnp.where(rank < count, _nan_if_negative(weight), 0)

        return jax.vmap(edge)(ranks)

    # The space.

    def at_stage(self, stage: Any) -> Self:
        return self.replace(_stage=stage)

    def random_site(self, key: Array) -> Any:
        return jax.tree.map(jnp.asarray, self.root)

    def energy(self, site: Any) -> Array:
        return self.energy_drop * (self.depth - self.level(site))

    def out_rate(self, site: Any) -> Array:
        down, up = self._rates(site, self.level(site))
        return down + up

    def neighbour(self, key: Any, site: Any) -> Any:
        return self._neighbour(Stream.of(key).uniform((2,)), site)

    def _rates(self, site: Any, level: Array) -> tuple[Array, Array]:
        down = self._down_rate(site, level)
        up = jnp.sum(self._parent_edges(site, level)[1]) if self.upward else jnp.zeros_like(down)
        if self._stage is None:
            return down, up
        return jnp.where(level == self._stage, down, 0), jnp.where(level == self._stage + 1, up, 0)

    def _neighbour(self, draws: Array, site: Any) -> Any:
        level = self.level(site)
        down, up = self._rates(site, level)
        end = select(down > 0, self._child_at(site, level, draws[0]), site)
        if not self.upward:
            return end
        parents, weights = self._parent_edges(site, level)
        rank = pick(weights, draws[0]) if self._most_parents > 1 else 0
        parent = jax.tree.map(lambda leaf: leaf[rank], parents)
        rarer_taken = draws[1] * (down + up) < jnp.minimum(down, up)
        return select(rarer_taken == (up <= down), parent, end)

    def _draw(self, stream: Stream, walkers: int) -> Any:
        return jax.tree.map(lambda leaf: jnp.full((walkers, *jnp.shape(leaf)), leaf), self.root)

    def _jump(
        self, stream: Stream, positions: Any, energies: Array, moving: Array
    ) -> tuple[Any, Array]:
        ends = jax.vmap(self._neighbour)(stream.uniform((len(moving), 2)), positions)
        ends = select(moving, ends, positions)
        return ends, self._energies(ends)

    # Numbered nodes.

    def site_at(self, index: Array) -> Any:
        return index

    def _encode(self, sites: Any) -> Any:
        return sites.astype(jnp.int32)

    def _contains(self, sites: Any) -> Array:
        return jnp.all((sites >= 0) & (sites < self._node_count()) & (sites % 1 == 0))

    def _node_count(self) -> Any:
        raise NotImplementedError

    @property
    def size(self) -> int | None:
        return None if is_traced(self.depth) else int(self._node_count())

    def start_distribution(self) -> np.ndarray:
        """All mass on the root."""
        return np.eye(1, self.size or 1)[0]

    def graph(self) -> StagedGraph:
        size = self.size
        if size is None or is_traced(self):
            raise ValueError("a tree is listed outside jit and grad: pass tree.graph() in instead")
        require_memory(
            _BYTES_PER_STAGED_EDGE * size * self._most_parents * self.depth,
            f"listing {size:,} nodes for each of {self.depth:,} stages",
            "trees.search needs no list",
        )
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            levels, parents, weights = map(np.asarray, _edges_into_nodes(self, size))
        children, ranks = np.nonzero(weights)
        parents, weights = parents[children, ranks], weights[children, ranks]

        def rates_at(stage: int) -> Any:
            used = levels[parents] == stage
            down = sparse.coo_array((weights[used], (children[used], parents[used])), (size, size))
            return down + down.T if self.upward else down

        stages = [rates_at(stage) for stage in range(self.depth)]
        return StagedGraph(stages, self.energy_drop * (self.depth - levels))


@functools.partial(jax.jit, static_argnames="size")
def _edges_into_nodes(tree: Tree, size: int) -> tuple[Array, Array, Array]:
    levels = jax.vmap(tree.level)(_indices(size))
    return levels, *jax.vmap(tree._parent_edges)(_indices(size), levels)


def _indices(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)


def _nan_if_negative(weights: Array) -> Array:
    """So that no sum over siblings hides a negative rate."""
    return jnp.where(weights >= 0, weights, jnp.nan)
