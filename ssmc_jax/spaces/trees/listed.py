"""Trees and layered graphs whose edges are listed."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from ssmc_jax.core.errors import TooLargeError
from ssmc_jax.core.guards import require_count
from ssmc_jax.core.pytrees import set_fields, take
from ssmc_jax.spaces.trees.base import Tree
from ssmc_jax.spaces.trees.weights import Weights, checked_weights

MOST_NODES = 2**24


class Listed(Tree):
    """Edges are sorted by parent; `_incoming` lists their numbers again, sorted by child."""

    levels: Any
    goals: Any
    root_node: Any
    edge_parents: Any
    edge_children: Any
    _incoming: Any
    _first_out: Any
    _first_in: Any

    def __init__(
        self, parents: Any, children: Any, levels: Any, goal: Any, weights: Any = None
    ) -> None:
        order = np.argsort(parents, kind="stable")
        parents, children, nodes = parents[order], children[order], np.arange(len(levels) + 1)
        incoming = np.argsort(children, kind="stable")
        first_out = np.searchsorted(parents, nodes)
        first_in = np.searchsorted(children[incoming], nodes)
        most_children, most_parents = (int(np.diff(first).max()) for first in (first_out, first_in))
        self._set_shape(int(levels.max()), most_children, most_parents)
        tables = {"levels": levels, "root_node": np.argmin(levels), "_incoming": incoming}
        tables |= {"edge_parents": parents, "edge_children": children}
        tables |= {"_first_out": first_out, "_first_in": first_in}
        set_fields(self, **{name: table.astype(np.int32) for name, table in tables.items()})
        set_fields(self, goals=_goal_mask(goal, levels))
        if weights is not None and (weights != 1).any():
            set_fields(self, _weights=ByEdge(weights[order]))

    def __repr__(self) -> str:
        return f"Tree({np.shape(self.levels)[-1]:,} nodes, depth {self.depth})"

    @property
    def root(self) -> Any:
        return self.root_node

    def start_distribution(self) -> np.ndarray:
        return np.asarray(self.levels == 0, np.float64)

    def _node_count(self) -> int:
        return len(self.levels)

    def level(self, site: Any) -> Array:
        return take(self.levels, site)

    def is_goal(self, site: Any) -> Array:
        return take(self.goals, site)

    def _child_count(self, site: Any, level: Any) -> Array:
        return take(self._first_out, site + 1) - take(self._first_out, site)

    def _child(self, site: Any, level: Any, index: Any) -> Array:
        return take(self.edge_children, self._edge(self._first_out, site, index))

    def _parent_count(self, site: Any, level: Any) -> Array:
        return take(self._first_in, site + 1) - take(self._first_in, site)

    def _parent(self, site: Any, level: Any, rank: Any) -> tuple[Array, Array]:
        edge = take(self._incoming, self._edge(self._first_in, site, rank))
        parent = take(self.edge_parents, edge)
        return parent, edge - take(self._first_out, parent)

    def _edge(self, first: Any, site: Any, index: Any) -> Array:
        return jnp.minimum(take(first, site) + index, len(self.edge_children) - 1)


class ByEdge(Weights):
    values: Any

    def of(self, tree: Any, parent: Any, level: Any, index: Any) -> Array:
        return take(self.values, tree._edge(tree._first_out, parent, index))


def _goal_mask(goal: Any, levels: np.ndarray) -> np.ndarray:
    if goal is None:
        return np.asarray(levels == levels.max())
    goal = np.asarray(goal)
    if goal.dtype == bool and goal.shape == levels.shape:
        return goal
    if goal.dtype.kind not in "iu" or ((goal < 0) | (goal >= len(levels))).any():
        raise ValueError(f"goal must be nodes from 0 to {len(levels) - 1}, or a mask over them")
    return np.isin(np.arange(len(levels)), goal)


def _require_listable(nodes: int) -> None:
    if nodes > MOST_NODES:
        raise TooLargeError(
            f"the tree has over {MOST_NODES:,} nodes, the most that are listed; use trees.implicit"
        )


def from_parents(parents: Any, *, goal: Any = None) -> Tree:
    """The tree in which node i hangs from `parents[i]`. The root's parent is -1, or itself.

    goal: a node, several, or a mask; by default the deepest nodes.
    """
    parents = np.asarray(parents)
    if parents.ndim != 1 or len(parents) < 2 or parents.dtype.kind not in "iu":
        raise ValueError("parents must list one whole number for each of at least two nodes")
    if ((parents < -1) | (parents >= len(parents))).any():
        raise ValueError(f"a parent is outside the nodes 0 to {len(parents) - 1}")
    parents, nodes = parents.astype(np.int64), np.arange(len(parents))
    is_root = (parents == -1) | (parents == nodes)
    if is_root.sum() != 1:
        raise ValueError(f"a tree has one root, with parent -1; found {is_root.sum()}")
    ancestors, levels = np.where(is_root, nodes, parents), (~is_root).astype(np.int64)
    for _ in range(len(nodes).bit_length()):  # each pass doubles how far up `ancestors` looks
        ancestors, levels = ancestors[ancestors], levels + levels[ancestors]
    if not is_root[ancestors].all():
        raise ValueError(f"node {np.argmin(is_root[ancestors])} leads to a cycle, not the root")
    return Listed(parents[~is_root], nodes[~is_root], levels, goal)


def complete(depth: int, *, children: int = 2, goal: Any = None) -> Tree:
    """Every node above `depth` has `children` children. The default goal is the last leaf."""
    depth, children = require_count("depth", depth), require_count("children", children)
    size = (children ** min(depth + 1, 64) - 1) // (children - 1) if children > 1 else depth + 1
    _require_listable(size)
    return from_parents((np.arange(size) - 1) // children, goal=size - 1 if goal is None else goal)


def random(
    key: Array, depth: int, *, offspring: Sequence[float] = (0.4, 0.2, 0.4), goal: Any = None
) -> Tree:
    """A branching tree: a node has k children with probability in proportion to `offspring[k]`.

    If a whole level draws no child, one of its nodes draws again among the counts above 0, so
    the tree always reaches `depth`. The default goal is any node there.
    """
    odds = np.asarray(offspring, np.float64)
    if odds.ndim != 1 or not (np.isfinite(odds) & (odds >= 0)).all() or not odds[1:].any():
        raise ValueError("offspring must list the odds of 0, 1, 2... children, and allow a child")
    generator = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))
    parents, size = [np.array([-1])], 1
    for _ in range(require_count("depth", depth)):
        width = len(parents[-1])
        counts = generator.choice(len(odds), width, p=odds / odds.sum())
        if not counts.any():
            fertile = 1 + generator.choice(len(odds) - 1, p=odds[1:] / odds[1:].sum())
            counts[generator.integers(width)] = fertile
        _require_listable(size + counts.sum())
        parents.append(np.arange(size - width, size).repeat(counts))
        size += counts.sum()
    return from_parents(np.concatenate(parents), goal=goal)


def layered(links: Sequence[Any], *, goal: Any = None) -> Tree:
    """A layered graph: `links[j][y, x]` weighs the edge from node x of level j to node y below.

    Level 0 is the root alone, 0 means no edge, and a matrix may be sparse. Nodes are numbered
    level by level. The default goal is any node of the last level.
    """
    if len(links) == 0:
        raise ValueError("links must hold at least one matrix")
    edges, widths, first = [], [1], 0
    for level, link in enumerate(links):
        if np.ndim(link) != 2 or np.shape(link)[1] != widths[-1]:
            raise ValueError(
                f"links[{level}] has shape {np.shape(link)}; it needs a column for each of the "
                f"{widths[-1]} nodes of level {level}, and a row for each node of the next"
            )
        matrix = sparse.coo_array(link if sparse.issparse(link) else np.asarray(link, np.float64))
        used = checked_weights(matrix.data) > 0
        if not used.any():
            raise ValueError(f"links[{level}] has no edge")
        below = first + widths[-1]
        edges.append((first + matrix.col[used], below + matrix.row[used], matrix.data[used]))
        widths.append(matrix.shape[0])
        first = below
    parents, children, weights = map(np.concatenate, zip(*edges, strict=True))
    levels = np.arange(len(widths)).repeat(widths)
    return Listed(parents, children, levels, goal, weights.astype(np.float64))
