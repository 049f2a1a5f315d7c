"""The bit strings of a problem, whose energy is a sum of terms."""

from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.core.pytrees import Numbers, Scalar, set_fields, static, take
from ssmc_jax.problems.precision import precision_of
from ssmc_jax.problems.terms import Terms
from ssmc_jax.spaces.bits import Hypercube
from ssmc_jax.spaces.constants import Shift, shift_of, small_step


class TermSpace(Hypercube):
    """The arrays are those of `Terms`, and `offset` is its constant."""

    starts: Numbers
    literals: Numbers
    weights: Numbers
    offset: Numbers
    spins: bool = static()
    _spare: Numbers  # how many terms are only there to give instances of one size one shape
    _shift: Shift | None = field(kw_only=True)
    _blurred: bool = static(kw_only=True)

    def __init__(self, terms: Terms, flip_rate: Scalar | None = None) -> None:
        self._set_driver(terms.variables, flip_rate)
        sizes, offset = np.abs(terms.weights), np.float64(terms.constant)
        lowest = offset - sizes.sum(where=terms.spins | (terms.weights < 0))
        spare = 1 + (terms.variables - int((terms.lengths == 1).sum()) if terms.spins else 0)
        starts = np.append(terms.starts, terms.starts[-1] + 1 + np.arange(spare)).astype(np.int32)
        literals, weights = np.pad(terms.literals, (0, spare)), np.pad(terms.weights, (0, spare))
        shift = shift_of("offset", offset, lowest, 2 * sizes.sum(), small_step(sizes))
        set_fields(self, starts=starts, literals=literals, weights=weights, spins=terms.spins)
        set_fields(self, offset=offset, _shift=shift, _spare=np.int32(spare))
        set_fields(self, _blurred=precision_of(terms).rounds_away)

    def __repr__(self) -> str:
        return f"{'Ising' if self.spins else 'MaxSat'}({self.variables} variables)"

    def energy(self, site: Array) -> Array:
        lengths, count = jnp.diff(self.starts), len(self.weights)
        false = ~(take(jnp.asarray(site, jnp.int32), self.literals >> 1) ^ self.literals) & 1
        terms = jnp.repeat(jnp.arange(count), lengths, total_repeat_length=len(false))
        false = jax.ops.segment_sum(false, terms, count, indices_are_sorted=True)
        products = 1 - 2 * (false & 1) if self.spins else false == lengths
        return self.offset + jnp.sum(self.weights * products.astype(float))

    def terms(self) -> Terms:
        tables = self.starts, self.literals, self.weights
        starts, literals, weights = (np.asarray(table)[: -int(self._spare)] for table in tables)
        hard, constant = np.zeros(len(weights), bool), float(self.offset)
        return Terms(self.variables, starts, literals, weights, hard, self.spins, constant)
