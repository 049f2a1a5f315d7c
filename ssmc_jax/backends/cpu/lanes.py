"""The step on a CPU, for any terms and weights: only the walkers that move are visited."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, vmap

from ssmc_jax.backends.cpu.compiler import as_machine_code, stored
from ssmc_jax.backends.cpu.words import LANES, by_variable, listed, total
from ssmc_jax.backends.indexing import loop, row, with_row
from ssmc_jax.backends.packed import PackedBits, bits_at, flipped
from ssmc_jax.backends.pooling import pooled
from ssmc_jax.backends.tables import ENTRIES_AT_ONCE, LongTerms, TableLayout, TermTable
from ssmc_jax.core.pytrees import is_traced, static
from ssmc_jax.core.randomness import Stream


class Lanes(TableLayout):
    @property
    def width(self) -> int:
        return LANES

    def energies(self, positions: PackedBits) -> Array:
        return pooled(_energies_of_strings, LANES)(self, positions.words)

    def jump(
        self, stream: Stream, positions: PackedBits, energies: Array, moving: Array
    ) -> tuple[PackedBits, Array]:
        variables = stored(stream.below(self.active, moving.shape))
        words, changes = pooled(_flip_movers)(self, (positions.words, variables, moving))
        return positions.replace(words=words), energies + changes


class ShortLanes(Lanes):
    """For steps in which every walker moves, where no variable has more than `degree` entries."""

    degree: int = static()

    @staticmethod
    def instead_of(lanes: Lanes) -> Lanes:
        table = lanes.table
        if table.long is not None or is_traced(table.starts):
            return lanes
        degree = int(np.diff(table.starts).max(initial=0))
        fields: dict[str, Any] = vars(lanes) | {"degree": degree + degree % 2}
        return ShortLanes(**fields) if degree <= ENTRIES_AT_ONCE else lanes

    def jump(
        self, stream: Stream, positions: PackedBits, energies: Array, moving: Array
    ) -> tuple[PackedBits, Array]:
        variables = stored(stream.below(self.active, moving.shape))
        after = vmap(self.energy_after_flip)(positions.words, variables, energies)
        words = vmap(flipped)(positions.words, variables, moving)
        return positions.replace(words=words), stored(jnp.where(moving, after, energies))

    def energy_after_flip(self, words: Array, variable: Array, energy: Array) -> Array:
        table, pull = self.table, row(self.table.bias, variable)
        first, end = row(table.starts, variable), row(table.starts, variable + 1)
        for entry in (first + k for k in range(self.degree)):
            codes = (row(fellows, entry) for fellows in table.fellows)
            true = sum(
                ((bits_at(words, x >> 1).astype(jnp.int32) ^ x) & 1 for x in codes), jnp.int32(0)
            )
            share = jnp.where(table.is_set(true), *table.worth(row(table.shares, entry)))
            pull += jnp.where(entry < end, share, 0)
        return energy + jnp.where(bits_at(words, variable) == 1, -pull, pull)


def _energies_of_strings(layout: Lanes, words: Array) -> Array:
    return as_machine_code(_energies)(layout, by_variable(words))


def _energies(layout: Lanes, bits: Array) -> Array:
    table = layout.table
    scanned = None if table.long is None else _scan(table, table.long, bits)

    def shared(term: Array) -> tuple[Array, Array, Array]:
        word = _set_by(table, bits, table.columns, term) if scanned is None else row(scanned, term)
        return word, *table.worth(row(table.values, term))

    def alone(variable: Array) -> tuple[Array, Array, Array]:
        return row(bits, variable), row(table.alone[0], variable), row(table.alone[1], variable)

    energies = layout.offset + total(0, table.count, shared)
    return energies + total(0, layout.active * table.any_alone, alone)


def _set_by(table: TermTable, bits: Array, columns: tuple[Array, ...], index: Array) -> Array:
    codes = (row(column, index) for column in columns)
    words = (_factor(table, code, row(bits, code >> 1)) for code in codes)
    return functools.reduce(functools.partial(_joined, table), words)


def _factor(table: TermTable, code: Array, word: Array) -> Array:
    """The lanes that one literal sets: where a spin is up, or a clause's literal false."""
    return word if table.spins else word ^ ((code & 1) - 1).astype(jnp.uint32)


def _joined(table: TermTable, word: Array, other: Array) -> Array:
    return word ^ other if table.spins else word & other


def _scan(table: TermTable, long: LongTerms, bits: Array) -> Array:
    """The lanes that each term sets."""

    def note(entry: Array, state: tuple) -> tuple:
        whole = with_row(*state)  # one turn late, or XLA would copy the array to read it meanwhile
        term, code = row(long.numbers, entry), row(long.codes, entry)
        factor = _factor(table, code, row(bits, code >> 1))
        return whole, term, _joined(table, row(whole, term), factor)

    whole = jnp.full(len(table.values), np.uint32(0 if table.spins else 2**32 - 1))
    return with_row(*loop(0, table.starts[-1], note, (whole, np.int32(0), whole[0])))


@as_machine_code
def _flip_movers(layout: Lanes, walkers: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """The strings after the flips, and the changes in energy. Those that stay are skipped."""
    words, variables, moving = walkers

    movers, count = listed(moving)

    def flip(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        walker = row(movers, place)
        string, variable = row(words, walker), row(variables, walker)
        change = layout.energy_after_flip(string, variable, jnp.zeros((), float))
        word = row(string, variable >> 5) ^ (1 << (variable & 31).astype(jnp.uint32))
        after = with_row(carry[0], walker * words.shape[1] + (variable >> 5), word)
        return after, with_row(carry[1], walker, change)

    after, changes = loop(0, count, flip, (words.ravel(), jnp.zeros(len(moving), float)))
    return after.reshape(words.shape), changes
