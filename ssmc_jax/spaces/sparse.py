"""Bit strings whose energy is a sum over small groups of variables, so that a flip is local."""

from dataclasses import field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.native import computed, loop, native, row, window, with_row
from ssmc_jax.pooling import pooled
from ssmc_jax.problems.precision import precision_of
from ssmc_jax.problems.terms import Incidence, Terms
from ssmc_jax.pytrees import static
from ssmc_jax.randomness import Stream
from ssmc_jax.spaces import lanes
from ssmc_jax.spaces.bits import Hypercube
from ssmc_jax.spaces.colouring import ColourClasses
from ssmc_jax.spaces.constants import Shift, shift_of, small_step
from ssmc_jax.spaces.packed import PackedBits, bits_at

TERMS_AT_ONCE = 16
_STEPS_A_RECOUNT = 1024
_LEAST_ROUNDED = 256
_MOST_TERMS_EVALUATED = 2**22


def rounded_size(size: int, least: int = _LEAST_ROUNDED) -> int:
    """One of a few sizes, so that similar instances share a compiled program."""
    return max(least, 1 << (int(size) - 1).bit_length())


def padded(values: np.ndarray, size: int, fill: Any = 0) -> np.ndarray:
    table = np.full((size, *values.shape[1:]), fill, values.dtype)
    table[: len(values)] = values
    return table


class OfTerms(Hypercube):
    """Bit strings whose energy is `offset` plus a sum of terms."""

    active: Any  # variables past this count are padding
    offset: Any
    _table: (
        Any  # whether the terms are of spins, their starts, literals and weights, and the constant
    )
    _shift: Shift | None = field(kw_only=True)
    _blurred: bool = static(kw_only=True)

    def _set_driver(self, variables: int, flip_rate: Any) -> None:
        super()._set_driver(variables, flip_rate)
        self._set(_table=None, _shift=None, _blurred=False)

    def _flippable(self) -> Any:
        return self.active

    def terms(self) -> Terms:
        spins, starts, literals, weights, constant = map(np.asarray, self._table)
        hard = np.zeros(len(weights), bool)
        return Terms(self.variables, starts, literals, weights, hard, bool(spins), float(constant))

    def _with_rounding(self, terms: Terms) -> Self:
        """The space, told what single precision would do to its energies."""
        sizes = np.abs(terms.weights)
        lowest = terms.constant - (sizes.sum() if terms.spins else 0)
        shift = shift_of("offset", self.offset, lowest, 2 * sizes.sum(), small_step(sizes))
        table = np.bool_(terms.spins), terms.starts, terms.literals, terms.weights, terms.constant
        return self.replace(_table=table, _shift=shift, _blurred=precision_of(terms).rounds_away)


class Sparse(OfTerms):
    """Variable i owns the terms `starts[i]` to `starts[i + 1]`, one for each group it is in.

    Its pull, `E(bit 1) - E(bit 0)`, is `bias[i]` plus a share from each term. A subclass gives
    the shares in three layouts: for one packed string, for 32 walkers with a word a variable
    (`_lane_…`), and for `spins[variable, lane]` of -1 and +1. A `memo` is what it keeps beside.
    """

    starts: Any
    owners: Any
    bias: Any
    _recount_every: Any = field(kw_only=True)
    classes: ColourClasses | None

    def _set_terms(self, terms: Terms, listed: Incidence, rounded: bool, coloured: bool) -> int:
        """Returns the length of a table of terms."""
        size = len(listed.terms) + 4 * TERMS_AT_ONCE  # so that a window never leaves the table
        size = rounded_size(size, 4096) if rounded else size
        starts = padded(listed.starts.astype(np.int32), self.variables + 1, len(listed.terms))
        classes = (
            ColourClasses.of(starts, listed.terms, terms.variables, size) if coloured else None
        )
        owners = padded(terms.owners.take(listed.places), size)
        self._set(active=np.int32(terms.variables), starts=starts, owners=owners, classes=classes)
        self._set(_recount_every=np.int32(max(_STEPS_A_RECOUNT, terms.variables)))
        return size

    def _shares(self, spins: Array, memo: Any, terms: Array, own: Array) -> Array:
        """What each term adds to the pull on its variable, of spin `own`."""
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

    def _lane_share(self, bits: Array, memo: Any, term: Array) -> tuple[Array, Any, Any]:
        raise NotImplementedError

    def _lane_memo(self, bits: Array) -> Any:
        """The memo at the start of a sweep."""
        return None

    def _lane_noted(self, memo: Any, first: Array, end: Array, word: Array) -> Any:
        """The memo after the variable that owns these terms took its new value."""
        return memo

    def _lane_energies(self, bits: Array) -> Array:
        raise NotImplementedError

    def _energies(self, positions: PackedBits) -> Array:
        if jax.default_backend() == "cpu":
            return pooled(_energies_of, lanes.LANES)(
                jax.tree.map(jnp.asarray, self), positions.words
            )
        batch = max(1, _MOST_TERMS_EVALUATED // len(self.owners))
        return lax.map(self.energy, positions.unpack(), batch_size=batch)

    def _jump(
        self, stream: Stream, positions: PackedBits, energies: Array, moving: Array
    ) -> tuple[PackedBits, Array]:
        if jax.default_backend() != "cpu":
            return super()._jump(stream, positions, energies, moving)
        # A CPU does better to skip the walkers that stay than to mask them.
        variables = computed(stream.below(self.active, moving.shape))
        walkers = positions.words, variables, moving
        words, changes = pooled(_flip_movers)(jax.tree.map(jnp.asarray, self), walkers)
        return positions.replace(words=words), energies + changes

    def _energy_after_flip(self, words: Array, variable: Array, energy: Array) -> Array:
        own = 2 * bits_at(words, variable).astype(float) - 1
        first, end = window(self.starts, variable, 2)

        def add(first: Array, shares: Array) -> Array:
            owned = first + jnp.arange(TERMS_AT_ONCE, dtype=jnp.int32) < end
            return shares + jnp.where(owned, self._shares_in(words, first, own), 0)

        shares = loop(first, end, add, jnp.zeros(TERMS_AT_ONCE, float), by=TERMS_AT_ONCE)
        return energy - own * (row(self.bias, variable) + jnp.sum(shares))


def _energies_of(space: Sparse, words: Array) -> Array:
    return native(type(space)._lane_energies)(space, lanes.to_lanes(words))


@native
def _flip_movers(space: Sparse, walkers: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """The strings after the flips, and the changes in energy."""
    words, variables, moving = walkers

    def note(walker: Array, listed: Any) -> Any:
        return with_row(listed[0], listed[1], walker), listed[1] + row(moving, walker)

    movers, count = loop(0, len(moving), note, (jnp.zeros_like(variables), np.int32(0)))

    def flip(place: Array, carry: Any) -> Any:
        walker = row(movers, place)
        string, variable = row(words, walker), row(variables, walker)
        change = space._energy_after_flip(string, variable, jnp.zeros((), float))
        word = row(string, variable >> 5) ^ (1 << (variable & 31).astype(jnp.uint32))
        after = with_row(carry[0], walker * words.shape[1] + (variable >> 5), word)
        return after, with_row(carry[1], walker, change)

    after, changes = loop(0, count, flip, (words.ravel(), jnp.zeros(len(moving), float)))
    return after.reshape(words.shape), changes
