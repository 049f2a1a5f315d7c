"""Sweeps for accelerators: a whole class of variables that share no term is updated at once.

Long terms need a memo to keep a sweep linear in the literals: how many of each one's are true.
"""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from ssmc_jax.backends.accelerator.classes import ColourClasses
from ssmc_jax.backends.accelerator.gathers import Gathers
from ssmc_jax.backends.acceptance import Acceptance
from ssmc_jax.backends.indexing import Carry, loop, row
from ssmc_jax.backends.interface import Swept
from ssmc_jax.backends.packed import PackedBits
from ssmc_jax.backends.pooling import pooled
from ssmc_jax.backends.tables import table_of
from ssmc_jax.problems.terms import Terms

_PIECES = 8  # a class is cut into pieces of one fixed size: this share of the whole


_Pair = tuple[Array, Array]


class Colours(Gathers):
    classes: ColourClasses

    @classmethod
    def of(cls, terms: Terms, rounded: bool) -> Self | None:
        if terms.is_dense:
            return None
        table = table_of(terms, rounded)
        classes = ColourClasses.of(terms, len(table.bias), len(table.shares))
        return cls.with_tables(terms, len(table.bias), table, classes)

    def sweep(self, sweeps: Array, words: Array, energies: Array, acceptance: Acceptance) -> Swept:
        return pooled(_sweep)((self, sweeps), (words, acceptance))


def _sweep(job: tuple[Colours, Array], walkers: tuple[Array, Acceptance]) -> Swept:
    (layout, sweeps), (words, acceptance) = job, walkers
    table, classes, long = layout.table, layout.classes, layout.table.long
    bits = PackedBits(words, layout.variables).unpack().T.astype(jnp.int32)

    def truth(bits: Array, codes: Array) -> Array:
        return (row(bits, codes >> 1) ^ codes[:, None]) & 1

    def pulls(bits: Array, memo: Array, span: _Pair) -> Array:
        def add(entries: Array, present: Array, total: Array) -> Array:
            if long is None:
                fellows = (truth(bits, row(codes, entries)) for codes in table.fellows)
                true = sum(fellows, jnp.int32(0))
            else:
                true = row(memo, row(long.numbers, entries)) - truth(bits, row(long.codes, entries))
            worth = table.worth(row(table.shares, entries)[:, None])
            shares = jnp.where(present, jnp.where(table.is_set(true), *worth), 0)
            return _added(total, row(classes.owners, entries), shares)

        bias = jnp.broadcast_to(table.bias[:, None], bits.shape)
        return _in_pieces(classes.entries, span, add, bias)

    def noted(memo: Array, before: Array | None, after: Array, span: _Pair) -> Array:
        def note(entries: Array, present: Array, memo: Array) -> Array:
            assert long is not None
            codes = row(long.codes, entries)
            change = truth(after, codes) - (0 if before is None else truth(before, codes))
            return _added(memo, row(long.numbers, entries), jnp.where(present, change, 0))

        return memo if long is None else _in_pieces(classes.entries, span, note, memo)

    def sweep(number: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        thresholds = acceptance.thresholds(number, layout.variables)

        def visit(colour: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            bits, memo, slopes = state
            span = row(classes.entry_starts, colour), row(classes.entry_starts, colour + 1)
            changes = (1 - 2 * bits).astype(float) * pulls(bits, memo, span)

            def offer(variables: Array, present: Array, carry: _Pair) -> _Pair:
                change = row(changes, variables)
                taken = acceptance.takes(change, thresholds(variables)) & present
                steps = jnp.where(taken, 1 - 2 * row(bits, variables), 0)
                after = _added(carry[0], variables, steps)
                return after, acceptance.with_slope(carry[1], change, taken, present)

            own = row(classes.variable_starts, colour), row(classes.variable_starts, colour + 1)
            after, slopes = _in_pieces(classes.variables, own, offer, (bits, slopes))
            return after, noted(memo, bits, after, span), slopes

        return loop(0, classes.count, visit, state)

    blank = jnp.zeros((0 if long is None else len(table.values), len(words)), jnp.int32)
    memo = noted(blank, None, bits, (classes.entry_starts[0], classes.entry_starts[-1]))
    bits, _, slopes = loop(0, sweeps, sweep, (bits, memo, jnp.zeros(len(words), float)))
    positions = PackedBits.pack(bits.T)
    return Swept(positions.words, layout.energies(positions), slopes)


def _added(table: Array, rows: Array, values: Array) -> Array:
    return table.at[rows].add(values, mode="promise_in_bounds")


def _in_pieces(items: Array, span: _Pair, body: Callable[..., Carry], carry: Carry) -> Carry:
    """`carry = body(piece, present, carry)` until that span of the items is covered."""
    size = -(-len(items) // _PIECES)

    def turn(first: Array, carry: Carry) -> Carry:
        places, end = first + jnp.arange(size, dtype=jnp.int32), span[1]
        return body(row(items, jnp.minimum(places, end - 1)), (places < end)[:, None], carry)

    return loop(*span, turn, carry, by=size)
