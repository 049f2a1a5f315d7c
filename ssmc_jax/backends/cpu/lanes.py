"""Any terms and weights on a CPU: one variable at a time, for 32 walkers.

Long terms need a memo to keep a sweep linear in the literals. It says which lanes are set by a
term's visited literals, and for each entry by the later ones.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.backends.acceptance import Acceptance
from ssmc_jax.backends.cpu.compiler import as_machine_code, stored
from ssmc_jax.backends.cpu.words import LANES, by_variable, by_walker, is_set, total, word_of
from ssmc_jax.backends.indexing import loop, row, with_row
from ssmc_jax.backends.interface import Swept
from ssmc_jax.backends.packed import PackedBits
from ssmc_jax.backends.pooling import pooled
from ssmc_jax.backends.tables import LongTerms, TableLayout, TermTable
from ssmc_jax.core.randomness import Stream

_Memo = tuple[Array, Array] | None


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

    def sweep(self, sweeps: Array, words: Array, energies: Array, acceptance: Acceptance) -> Swept:
        return pooled(_sweep_strings, LANES)((self, sweeps), (words, acceptance))


def _energies_of_strings(layout: Lanes, words: Array) -> Array:
    return as_machine_code(_energies)(layout, by_variable(words))


def _sweep_strings(job: tuple[Lanes, Array], walkers: tuple[Array, Acceptance]) -> Swept:
    bits, energies, slopes = _sweep(*job, by_variable(walkers[0]), walkers[1])
    return Swept(by_walker(bits), energies, slopes)


@as_machine_code
def _sweep(
    layout: Lanes, sweeps: Array, bits: Array, acceptance: Acceptance
) -> tuple[Array, Array, Array]:
    table = layout.table

    def sweep(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        thresholds = acceptance.thresholds(number, layout.variables)

        def visit(variable: Array, state: tuple) -> tuple:
            bits, memo, slopes, previous = state
            # A word is stored one turn late, or XLA would copy the array to read it meanwhile.
            bits = with_row(bits, jnp.maximum(variable - 1, 0), previous)
            first, end = row(table.starts, variable), row(table.starts, variable + 1)
            pull = total(first, end, functools.partial(_share, table, bits, memo))
            pull, own = pull + row(table.bias, variable), row(bits, variable)
            change = jnp.where(is_set(own), -pull, pull)
            taken = acceptance.takes(change, thresholds(variable))
            new = own ^ word_of(taken)
            memo = _noted(table, memo, first, end, new)
            return bits, memo, acceptance.with_slope(slopes, change, taken), new

        bits, slopes = state
        visited = _unvisited(table, len(table.values))
        memo = table.long and (visited, _scan(table, table.long, bits)[1])
        bits, _, slopes, last = loop(0, layout.active, visit, (bits, memo, slopes, bits[0]))
        return with_row(bits, jnp.maximum(layout.active - 1, 0), last), slopes

    bits, slopes = loop(0, sweeps, sweep, (bits, jnp.zeros(LANES, float)))
    return bits, _energies(layout, bits), slopes


def _energies(layout: Lanes, bits: Array) -> Array:
    table = layout.table
    scanned = None if table.long is None else _scan(table, table.long, bits)[0]

    def shared(term: Array) -> tuple[Array, Array, Array]:
        word = _set_by(table, bits, table.columns, term) if scanned is None else row(scanned, term)
        return word, *table.worth(row(table.values, term))

    def alone(variable: Array) -> tuple[Array, Array, Array]:
        return row(bits, variable), row(table.alone[0], variable), row(table.alone[1], variable)

    energies = layout.offset + total(0, table.count, shared)
    return energies + total(0, layout.active * table.any_alone, alone)


def _share(table: TermTable, bits: Array, memo: _Memo, entry: Array) -> tuple[Array, Array, Array]:
    if memo is None or table.long is None:
        word = _set_by(table, bits, table.fellows, entry)
    else:
        word = _joined(table, row(memo[0], row(table.long.numbers, entry)), row(memo[1], entry))
    return word, *table.worth(row(table.shares, entry))


def _set_by(table: TermTable, bits: Array, columns: tuple[Array, ...], index: Array) -> Array:
    codes = (row(column, index) for column in columns)
    words = (_factor(table, code, row(bits, code >> 1)) for code in codes)
    return functools.reduce(functools.partial(_joined, table), words)


def _factor(table: TermTable, code: Array, word: Array) -> Array:
    """The lanes that one literal sets: where a spin is up, or a clause's literal false."""
    return word if table.spins else word ^ ((code & 1) - 1).astype(jnp.uint32)


def _joined(table: TermTable, word: Array, other: Array) -> Array:
    return word ^ other if table.spins else word & other


def _unvisited(table: TermTable, size: int) -> Array:
    return jnp.full(size, np.uint32(0 if table.spins else 2**32 - 1))


def _noted(table: TermTable, memo: _Memo, first: Array, end: Array, word: Array) -> _Memo:
    """The memo after the variable with these entries took its new value."""
    if memo is None or (long := table.long) is None:
        return None

    def note(entry: Array, visited: Array) -> Array:
        term, factor = row(long.numbers, entry), _factor(table, row(long.codes, entry), word)
        return with_row(visited, term, _joined(table, row(visited, term), factor))

    return loop(first, end, note, memo[0]), memo[1]


def _scan(table: TermTable, long: LongTerms, bits: Array) -> tuple[Array, Array]:
    """From the last entry back: the lanes that each term sets, and each entry's later fellows."""

    def note(done: Array, state: tuple) -> tuple:
        # Stores come one turn late, or XLA would copy the array to read it meanwhile.
        whole, later = with_row(state[0], *state[2:]), state[1]
        entry = table.starts[-1] - 1 - done
        term, code = row(long.numbers, entry), row(long.codes, entry)
        so_far, factor = row(whole, term), _factor(table, code, row(bits, code >> 1))
        return whole, with_row(later, entry, so_far), term, _joined(table, so_far, factor)

    whole, later = _unvisited(table, len(table.values)), _unvisited(table, len(long.codes))
    state = whole, later, np.int32(0), whole[0]
    whole, later, term, word = loop(0, table.starts[-1], note, state)
    return with_row(whole, term, word), later


@as_machine_code
def _flip_movers(layout: Lanes, walkers: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """The strings after the flips, and the changes in energy. Those that stay are skipped."""
    words, variables, moving = walkers

    def note(walker: Array, listed: tuple) -> tuple:
        movers, count = listed
        return with_row(movers, count, walker), count + row(moving, walker).astype(jnp.int32)

    movers, count = loop(0, len(moving), note, (jnp.zeros_like(variables), np.int32(0)))

    def flip(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        walker = row(movers, place)
        string, variable = row(words, walker), row(variables, walker)
        change = layout.energy_after_flip(string, variable, jnp.zeros((), float))
        word = row(string, variable >> 5) ^ (1 << (variable & 31).astype(jnp.uint32))
        after = with_row(carry[0], walker * words.shape[1] + (variable >> 5), word)
        return after, with_row(carry[1], walker, change)

    after, changes = loop(0, count, flip, (words.ravel(), jnp.zeros(len(moving), float)))
    return after.reshape(words.shape), changes
