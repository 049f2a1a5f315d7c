"""The weight of the edge from a node to each of its children."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.core.pytrees import Pytree, is_traced, real_array, static, take
from ssmc_jax.spaces.base import Site

_NEWTON_STEPS = 7  # enough for doubles at one child, the slowest case


class Nodes(Protocol):
    """What weights ask of a tree."""

    _numbered: ClassVar[bool]

    @property
    def upward(self) -> bool: ...
    @property
    def size(self) -> int | None: ...
    def label(self, site: Site) -> Site: ...
    def _child_count(self, site: Site, level: Array) -> Array: ...
    def _child(self, site: Site, level: Array, index: Any) -> Site: ...


class Weights(Pytree):
    even: ClassVar[bool] = False  # whether siblings always weigh the same

    def of(self, tree: Nodes, parent: Site, level: Array, index: Any) -> Array:
        raise NotImplementedError


class Equal(Weights):
    even: ClassVar[bool] = True
    value: Any

    def of(self, tree: Nodes, parent: Site, level: Array, index: Any) -> Array:
        return jnp.asarray(self.value, float)


class Matching(Weights):
    """Every node that has children passes on the same mass, as in Go-With-The-Winners."""

    even: ClassVar[bool] = True

    def of(self, tree: Nodes, parent: Site, level: Array, index: Any) -> Array:
        children = jnp.maximum(tree._child_count(parent, level), 1).astype(float)
        if not tree.upward:
            return 1 / children
        # A child keeps exp(-w) of what arrives, so solve w exp(-w) = 1 / (3 d).
        weight = target = 1 / (3 * children)
        for _ in range(_NEWTON_STEPS):
            grown = target * jnp.exp(weight)
            weight -= (weight - grown) / (1 - grown)
        return weight


class ByChild(Weights):
    values: Any

    def of(self, tree: Nodes, parent: Site, level: Array, index: Any) -> Array:
        return take(self.values, tree._child(parent, level, index))


class FromFunction(Weights):
    function: Callable[[Any, Any], Any] = static()

    def of(self, tree: Nodes, parent: Site, level: Array, index: Any) -> Array:
        child = tree._child(parent, level, index)
        return jnp.asarray(self.function(tree.label(parent), tree.label(child)), float)


def resolve(weights: Any, tree: Nodes) -> Weights:
    if isinstance(weights, str):
        if weights not in ("equal", "gww"):
            raise ValueError(
                f"unknown weights {weights!r}; give 'equal', 'gww', a number, one number a node, "
                "or a function of the parent and the child"
            )
        return Equal(real_array(1.0)) if weights == "equal" else Matching()
    if callable(weights):
        return FromFunction(weights)
    values = checked_weights(weights)
    if values.ndim == 0:
        return Equal(values)
    if not tree._numbered:
        raise ValueError("an implicit tree has no node numbers: give weights(parent, child)")
    if values.shape != (tree.size,):
        raise ValueError(
            f"weights has shape {values.shape}; give the weight of the edge into each of the "
            f"{tree.size} nodes"
        )
    return ByChild(values)


def checked_weights(weights: Any) -> Any:
    values = real_array(weights)
    if not is_traced(values) and not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("weights must be finite and at least 0, never a negative rate")
    return values
