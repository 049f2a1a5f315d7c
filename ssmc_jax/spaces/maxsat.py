"""MaxSAT problems as a space."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.native import loop, row, window, with_row
from ssmc_jax.problems.terms import Terms
from ssmc_jax.spaces import lanes
from ssmc_jax.spaces.packed import bits_at
from ssmc_jax.spaces.sparse import TERMS_AT_ONCE, Sparse, padded, rounded_size

_LONGEST_SHORT_CLAUSE = 4
_ALL = np.uint32(0xFFFFFFFF)


class MaxSat(Sparse):
    """The weight of the falsified clauses. A term is one literal, coded `2 × variable + negated`.

    A memo makes a sweep linear in the literals, however long a clause is. With spins, it is
    twice each clause's number of true literals. In lanes, it says whether all of a clause's
    visited literals are false, and for each term whether all the later ones are.
    """

    clause_starts: Any
    literals: Any
    weights: Any
    clauses: Any  # of each term
    signs: Any
    term_weights: Any  # what the term adds to the pull when the rest of its clause is false
    others: Any  # each term's fellow literals, if all clauses are short

    def __init__(
        self, terms: Terms, flip_rate: Any = None, rounded: bool = False, coloured: bool = True
    ) -> None:
        active, lengths, codes = terms.variables, terms.lengths, terms.literals
        variables = rounded_size(active) if rounded else active
        self._set_driver(variables, 1 / max(active, 1) if flip_rate is None else flip_rate)
        _, order, clauses = terms.incidence
        size = self._set_terms(terms, terms.incidence, rounded, coloured)
        slots = len(lengths) + 1  # padding terms belong to the last
        slots = rounded_size(slots, 2048) if rounded else slots
        signs = (1 - 2 * (codes[order] & 1)).astype(np.float32)
        others = None
        if (longest := lengths.max(initial=1)) <= _LONGEST_SHORT_CLAUSE:
            first, length = terms.starts[clauses], lengths[clauses]
            # A short clause repeats a fellow; a unit clause has none, and becomes a bias.
            steps = (np.minimum(step, length - 1) for step in range(1, max(longest, 2)))
            others = tuple(
                padded(codes[first + (order - first + step) % length], size) for step in steps
            )
        self._set(
            clause_starts=padded(terms.starts.astype(np.int32), slots + 1, len(codes)),
            literals=padded(codes, size),
            weights=np.zeros(slots),
            clauses=padded(clauses, size, slots - 1),
            signs=padded(signs, size),
            others=others,
            term_weights=None,
            bias=None,
            offset=np.float64(terms.constant),
        )
        self._set(**vars(self.reweighted(terms.weights)))

    def reweighted(self, weights: np.ndarray) -> "MaxSat":
        """The same clauses with other weights."""
        weights = padded(np.asarray(weights, np.float64), len(self.weights))
        shares = -self.signs * weights[self.clauses]
        unit = np.diff(self.clause_starts)[self.clauses] == 1
        bias = np.bincount(self.owners[unit], shares[unit], self.variables).astype(np.float64)
        return self.replace(weights=weights, term_weights=np.where(unit, 0, shares), bias=bias)

    def energy(self, site: Any) -> Array:
        spins = 2 * jnp.asarray(site, jnp.float32) - 1
        margins = self.signs * row(spins, self.owners)
        margins = jax.ops.segment_sum(margins, self.clauses, len(self.weights))
        return self.offset + jnp.sum(
            jnp.where(margins == -jnp.diff(self.clause_starts), self.weights, 0)
        )

    def _blank_memo(self, lanes: int) -> Array:
        lengths = jnp.diff(self.clause_starts).astype(jnp.float32)
        return jnp.broadcast_to(lengths[:, None], (len(lengths), lanes))

    def _noted(self, memo: Array, terms: Array, change: Array) -> Array:
        clauses = row(self.clauses, terms)
        change = row(self.signs, terms)[..., None] * change.astype(jnp.float32)
        return memo.at[clauses].add(change, mode="promise_in_bounds")

    def _memo_energies(self, memo: Array) -> Array:
        return self.offset + jnp.sum(jnp.where(memo == 0, self.weights[:, None], 0), axis=0)

    def _shares(self, spins: Array, memo: Array, terms: Array, own: Array) -> Array:
        from_own = row(self.signs, terms)[..., None] * own.astype(jnp.float32) + 1
        rest_false = row(memo, row(self.clauses, terms)) == from_own
        return jnp.where(rest_false, row(self.term_weights, terms)[..., None], 0)

    def _lane_share(self, bits: Array, memo: Any, term: Array) -> tuple[Array, Any, Any]:
        visited, later = memo
        rest_false = row(visited, row(self.clauses, term)) & row(later, term)
        return rest_false, row(self.term_weights, term), 0.0

    def _lane_memo(self, bits: Array) -> Any:
        return jnp.full(len(self.weights), _ALL), self._scan_backwards(bits)[1]

    def _lane_noted(self, memo: Any, first: Array, end: Array, word: Array) -> Any:
        def note(term: Array, visited: Array) -> Array:
            clause = row(self.clauses, term)
            return with_row(visited, clause, row(visited, clause) & self._false(term, word))

        return loop(first, end, note, memo[0]), memo[1]

    def _lane_energies(self, bits: Array) -> Array:
        falsified = self._scan_backwards(bits)[0]
        return self.offset + lanes.total(
            0, len(self.weights) - 1, lambda c: (row(falsified, c), row(self.weights, c), 0.0)
        )

    def _false(self, term: Array, word: Array) -> Array:
        """The lanes where the term's literal is false: the complement, if its sign is +1."""
        return word ^ ((-1 - row(self.signs, term).astype(jnp.int32)) >> 1).astype(jnp.uint32)

    def _scan_backwards(self, bits: Array) -> tuple[Array, Array]:
        """The lanes where each clause is false, and where each term's later fellows are."""

        def note(done: Array, state: Any) -> Any:
            # Stores come one turn late, or XLA would copy the array to read it meanwhile.
            falsified, later = with_row(state[0], *state[2:]), state[1]
            term = self.starts[-1] - 1 - done
            clause, word = row(self.clauses, term), row(bits, row(self.owners, term))
            so_far = row(falsified, clause)
            return (
                falsified,
                with_row(later, term, so_far),
                clause,
                so_far & self._false(term, word),
            )

        blank = jnp.full(len(self.weights), _ALL), jnp.full(len(self.owners), _ALL)
        falsified, later, *last = loop(0, self.starts[-1], note, (*blank, np.int32(0), _ALL))
        return with_row(falsified, *last), later

    def _shares_in(self, words: Array, first: Array, own: Array) -> Array:
        def truth(codes: Array) -> Array:
            return (bits_at(words, codes >> 1).astype(jnp.int32) ^ codes) & 1

        def here(table: Array) -> Array:
            return window(table, first, TERMS_AT_ONCE)

        if self.others is not None:
            rest = sum(truth(here(codes)) for codes in self.others)
        else:
            begins = row(self.clause_starts, here(self.clauses))
            lengths = row(self.clause_starts, here(self.clauses) + 1) - begins

            def add(place: Array, true: Array) -> Array:
                codes = row(self.literals, begins + jnp.minimum(place, lengths))
                return true + jnp.where(place < lengths, truth(codes), 0)

            own_true = (here(self.signs) == own).astype(jnp.int32)
            rest = loop(0, jnp.max(lengths), add, -own_true)
        return jnp.where(rest == 0, here(self.term_weights), 0)
