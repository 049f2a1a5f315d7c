"""Energies on bit strings that depend on the Hamming weight alone.

space = landscapes.spike(64)                              # 2^64 sites, for the kernels
exact.heat(space.reduced(), schedules.linear(50.0))[0]    # the same law, on 65 weights
"""

import math
from dataclasses import field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from ssmc_jax.guards import require_count
from ssmc_jax.pytrees import is_traced, real_array, static, take
from ssmc_jax.randomness import Stream
from ssmc_jax.spaces.bits import Hypercube, flip
from ssmc_jax.spaces.constants import Rounding, Shift, rounding_of_table
from ssmc_jax.spaces.graph import Graph
from ssmc_jax.spaces.packed import PackedBits, words_for

__all__ = ["Landscape", "barrier", "hamming_weight", "spike"]


class Landscape(Hypercube):
    """Strings of `len(energies) - 1` bits, where one with k ones costs `energies[k]`."""

    energies: Any
    _shift: Shift | None = field(kw_only=True)
    _blurred: bool = static(kw_only=True)

    def __init__(self, energies: Any, *, flip_rate: Any = None) -> None:
        energies = real_array(energies)
        if energies.ndim != 1 or not (is_traced(energies) or np.isfinite(energies).all()):
            raise ValueError("energies must list one finite number for each weight from 0 to n")
        self._set_driver(len(energies) - 1, flip_rate)
        self._set_energies(energies)

    def _set_energies(self, energies: Any) -> None:
        known = not is_traced(energies)
        rounding = rounding_of_table(energies, np.diff(energies)) if known else Rounding()
        self._set(energies=energies, _shift=rounding.shift, _blurred=rounding.blurred)

    def replace(self, **fields: Any) -> Self:
        landscape = super().replace(**fields)
        if "energies" in fields:
            landscape._set_energies(real_array(fields["energies"]))
        return landscape

    def reduced(self) -> Graph:
        """The walk of the weight itself, on sites 0 to n. Its default start is binomial."""
        lower = np.arange(self.variables)
        flippable = np.concatenate([self.variables - lower, lower + 1])
        sources, targets = np.concatenate([lower, lower + 1]), np.concatenate([lower + 1, lower])
        return _WeightChain.from_edges(sources, targets, self.flip_rate * flippable, self.energies)

    def energy(self, site: Any) -> Array:
        return take(self.energies, jnp.sum(site, dtype=jnp.int32))

    def _energies(self, positions: PackedBits) -> Array:
        return take(self.energies, _ones(positions.words))

    def _energy_after_flip(self, words: Array, variable: Array, energy: Array) -> Array:
        return take(self.energies, _ones(flip(words, variable, True)))


class _WeightChain(Graph):
    def start_distribution(self) -> np.ndarray:
        """The weights of uniform strings."""
        orders = special.gammaln(np.arange(self.size) + 1)
        return np.asarray(special.softmax(-orders - orders[::-1]))

    def random_site(self, key: Array) -> Array:
        return self._draw(Stream.of(key), 1)[0]

    def _draw(self, stream: Stream, walkers: int) -> Array:
        bits = self.size - 1
        return _ones(PackedBits.trimmed(stream.bits((walkers, words_for(bits))), bits).words)


def _ones(words: Array) -> Array:
    return jnp.sum(lax.population_count(words), axis=-1, dtype=jnp.int32)


def hamming_weight(bits: int, *, flip_rate: Any = None) -> Landscape:
    """A string costs its number of ones. By default each bit flips at rate `1 / bits`."""
    return Landscape(np.arange(require_count("bits", bits) + 1), flip_rate=flip_rate)


def spike(
    bits: int, *, position: int | None = None, height: Any = None, flip_rate: Any = None
) -> Landscape:
    """The Hamming weight, plus `height` (default `bits`) at weight `position` (`bits // 4`)."""
    height = bits if height is None else height
    return barrier(bits, position=position, width=1, height=height, flip_rate=flip_rate)


def barrier(
    bits: int,
    *,
    position: int | None = None,
    width: int | None = None,
    height: Any = None,
    flip_rate: Any = None,
) -> Landscape:
    """The Hamming weight, plus `height` on `width` weights from `position` up.

    By default it starts at `bits // 4` (at least 1), and is `√bits` wide and high, rounded down.
    """
    weights = np.arange(require_count("bits", bits) + 1)
    position = require_count("position", max(1, bits // 4) if position is None else position, 0)
    width = require_count("width", math.isqrt(bits) if width is None else width)
    height = real_array(math.isqrt(bits) if height is None else height)
    if position + width > len(weights):
        raise ValueError(f"weights {position} to {position + width - 1} do not fit in {bits} bits")
    if height.ndim or not (is_traced(height) or np.isfinite(height)):
        raise ValueError(f"height must be one finite number; got {height}")
    raised = (weights >= position) & (weights < position + width)
    return Landscape(weights + height * raised, flip_rate=flip_rate)
