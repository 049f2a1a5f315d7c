"""Bit strings whose energy is a sum over small groups of variables, so that a flip is local."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.native import loop, row, window
from ssmc_jax.spaces.bits import Hypercube
from ssmc_jax.spaces.colouring import ColourClasses
from ssmc_jax.spaces.packed import PackedBits, bits_at

TERMS_AT_ONCE = 16
_LEAST_ROUNDED = 256
_MOST_TERMS_EVALUATED = 2**22


def rounded_size(size: int, least: int = _LEAST_ROUNDED) -> int:
    """One of a few sizes, so that similar instances share a compiled program."""
    return max(least, 1 << (int(size) - 1).bit_length())


def padded(values: np.ndarray, size: int, fill: Any = 0) -> np.ndarray:
    table = np.full((size, *values.shape[1:]), fill, values.dtype)
    table[: len(values)] = values
    return table


def group_starts(groups: np.ndarray, count: int) -> np.ndarray:
    """Where each group begins once entries are sorted by group, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(np.bincount(groups, minlength=count))]).astype(np.int32)


def stable_order(keys: np.ndarray, bound: int) -> np.ndarray:
    """A stable argsort of keys below `bound`. NumPy sorts 16-bit keys in linear time."""
    order = np.argsort(keys.astype(np.uint16), kind="stable")
    if bound > 2**16:
        order = order[np.argsort((keys[order] >> 16).astype(np.uint16), kind="stable")]
    return order


class Sparse(Hypercube):
    """Variable i owns the terms `starts[i]` to `starts[i + 1]`, one for each group it is in.

    Its pull, `E(bit 1) - E(bit 0)`, is `bias[i]` plus a share from each term. Sweeps hold walkers
    in lanes: `spins[variable, lane]` is -1 or +1, beside any `memo` that the space keeps.
    """

    active: Any  # variables past this count are padding
    starts: Any
    owners: Any
    bias: Any
    offset: Any
    classes: ColourClasses | None

    def _set_terms(
        self, owners: np.ndarray, groups: np.ndarray, active: int, rounded: bool, coloured: bool
    ) -> int:
        """From each term's variable, sorted, and group. Returns the length of a table of terms."""
        size = len(owners) + 4 * TERMS_AT_ONCE  # so that a window never leaves the table
        size = rounded_size(size, 4096) if rounded else size
        starts = group_starts(owners, self.variables)
        self._set(
            active=np.int32(active),
            starts=starts,
            owners=padded(owners.astype(np.int32), size),
            classes=ColourClasses.of(starts, groups, active, size) if coloured else None,
        )
        return size

    def _shares(self, spins: Array, memo: Any, terms: Array, own: Array) -> Array:
        """What one term, or each of several, adds to the pull on its variable, of spin `own`."""
        raise NotImplementedError

    def _shares_in(self, words: Array, first: Array, own: Array) -> Array:
        """The shares of `TERMS_AT_ONCE` terms in a row, for one packed string."""
        raise NotImplementedError

    def _blank_memo(self, lanes: int) -> Any:
        """The memo for spins of 0, from which `_noted` leads to any others. None for no memo."""
        return None

    def _noted(self, memo: Any, terms: Array, change: Array) -> Any:
        """The memo after the variables of these terms changed spin by `change`."""
        raise NotImplementedError

    def _memo_energies(self, memo: Any) -> Array:
        raise NotImplementedError

    def _flippable(self) -> Any:
        return self.active

    def _energies(self, positions: PackedBits) -> Array:
        batch = max(1, _MOST_TERMS_EVALUATED // len(self.owners))
        return lax.map(self.energy, positions.unpack(), batch_size=batch)

    def _energy_after_flip(self, words: Array, variable: Array, energy: Array) -> Array:
        own = 2 * bits_at(words, variable).astype(float) - 1
        first, end = window(self.starts, variable, 2)

        def add(first: Array, shares: Array) -> Array:
            owned = first + jnp.arange(TERMS_AT_ONCE, dtype=jnp.int32) < end
            return shares + jnp.where(owned, self._shares_in(words, first, own), 0)

        shares = loop(first, end, add, jnp.zeros(TERMS_AT_ONCE, float), by=TERMS_AT_ONCE)
        return energy - own * (row(self.bias, variable) + jnp.sum(shares))
