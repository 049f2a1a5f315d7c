"""Ising, QUBO and Max-Cut problems as a space."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.native import row, window
from ssmc_jax.problems.terms import Incidence, Terms, offsets
from ssmc_jax.spaces import lanes
from ssmc_jax.spaces.packed import bits_at
from ssmc_jax.spaces.sparse import TERMS_AT_ONCE, Sparse, padded, rounded_size

DENSE_BLOCK = 32


class Ising(Sparse):
    """`offset + Σ J s s + Σ h s` with `s = 2 × bit - 1`. Each pair is a term of both its ends."""

    neighbours: Any
    couplings: Any  # twice J, which is what a pull needs
    matrix: Any  # the same in whole blocks of rows, if most pairs are coupled

    def __init__(
        self, terms: Terms, flip_rate: Any = None, rounded: bool = False, coloured: bool = True
    ) -> None:
        active, dense = terms.variables, terms.is_dense
        whole_blocks = -(-active // DENSE_BLOCK) * DENSE_BLOCK
        variables = active if not rounded else whole_blocks if dense else rounded_size(active)
        self._set_driver(variables, 1 / max(active, 1) if flip_rate is None else flip_rate)
        starts, places, pairs = terms.incidence
        coupled = pairs < terms.pairs
        listed = Incidence(offsets(coupled)[starts], places[coupled], pairs[coupled])
        size = self._set_terms(terms, listed, rounded, coloured and not dense)
        self._set(
            neighbours=padded(terms.owners.take(listed.places ^ 1), size),
            couplings=padded(2 * terms.weights.take(listed.terms), size),
            matrix=np.pad(2 * terms.matrix, (0, whole_blocks - active)) if dense else None,
            bias=padded(2 * terms.fields, variables),
            offset=np.float64(terms.constant),
        )

    def energy(self, site: Any) -> Array:
        spins = 2 * jnp.asarray(site, float) - 1
        pairs = self.couplings * row(spins, self.owners) * row(spins, self.neighbours)
        return self.offset + jnp.sum(self.bias * spins) / 2 + jnp.sum(pairs) / 4

    def _shares(self, spins: Array, memo: Any, terms: Array, own: Array) -> Array:
        return row(self.couplings, terms)[..., None] * row(spins, row(self.neighbours, terms))

    def _lane_share(self, bits: Array, memo: Any, term: Array) -> tuple[Array, Any, Any]:
        coupling = row(self.couplings, term)
        return row(bits, row(self.neighbours, term)), coupling, -coupling

    def _lane_energies(self, bits: Array) -> Array:
        def pair(term: Array) -> tuple[Array, Any, Any]:
            other, alike, unlike = self._lane_share(bits, None, term)
            return other ^ row(bits, row(self.owners, term)), unlike, alike

        def field(variable: Array) -> tuple[Array, Any, Any]:
            return row(bits, variable), row(self.bias, variable), -row(self.bias, variable)

        pairs, fields = lanes.total(0, self.starts[-1], pair), lanes.total(0, self.active, field)
        return self.offset + pairs / 4 + fields / 2

    def _shares_in(self, words: Array, first: Array, own: Array) -> Array:
        couplings = window(self.couplings, first, TERMS_AT_ONCE)
        bits = bits_at(words, window(self.neighbours, first, TERMS_AT_ONCE))
        return jnp.where(bits == 1, couplings, -couplings)
