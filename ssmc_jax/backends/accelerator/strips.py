"""Sums of products of rows, cut into strips of one width so that many are added up at once."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.backends.accelerator.rows import EACH_LANE, LANES, by_bit, lanes_of, unpacked
from ssmc_jax.backends.indexing import row
from ssmc_jax.backends.units import MOST_MULTIPLE, Units
from ssmc_jax.core.pytrees import Numbers, Pytree, static
from ssmc_jax.problems.terms import offsets

MOST_AT_ONCE = 28  # slots; a GPU would give a sum of 32 a launch of its own
_MIDDLE = 128  # of a byte


class Strips(Pytree):
    """A slot is worth its value where the product of its literals is 1, and else nothing.

    The product is an XOR for spins, and an AND for clauses. A literal is `2 × row + negated`.
    """

    literals: tuple[Numbers, ...]  # each of shape (strips, width)
    values: Numbers  # 0 in a spare slot
    step: Numbers  # `in_bytes`, the values are whole numbers of this
    spins: bool = static()
    in_bytes: bool = static(default=False)  # whether a word holds the sums of four walkers
    alike: bool = static(default=False)  # whether those are all 1; a spare slot's product is 0

    @staticmethod
    def of(
        literals: Sequence[np.ndarray],
        values: np.ndarray,
        lengths: np.ndarray,
        shape: tuple[int, int],
        spins: bool,
    ) -> "Strips":
        """From the slots of consecutive sums of these lengths. Each sum begins a new strip."""
        firsts = shape[1] * offsets(strips_for(lengths, shape[1]))
        places = np.arange(len(values)) + (firsts - offsets(lengths))[:-1].repeat(lengths)

        def laid_out(column: np.ndarray, dtype: type) -> np.ndarray:
            table: np.ndarray = np.zeros(shape, dtype)
            table.ravel()[places] = column
            return table

        codes = tuple(laid_out(column, np.int32) for column in literals)
        return Strips(codes, laid_out(values, np.float64), np.float64(1), spins)

    def slots(self) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The literals, the value and the strip of each slot in use."""
        used = np.nonzero(values := np.asarray(self.values, np.float64))
        return [np.asarray(codes)[used] for codes in self.literals], values[used], used[0]

    def counted(self) -> "Strips":
        """With bytes in place of floats, if the values are small multiples of one step."""
        step, multiples = Units.of(used := self.values[self.values != 0], MOST_MULTIPLE)
        whole = np.rint(self.values / step)
        if (multiples < 0).any() or np.abs(whole).sum(axis=1).max() >= _MIDDLE:
            return self
        wrapped, alike = whole.astype(np.int32).view(np.uint32), len(np.unique(used)) == 1
        step = np.float64(used[0] if alike else step)
        return self.replace(values=wrapped, step=step, in_bytes=True, alike=alike)

    def sums(self, rows: Array, first: Array, count: int) -> list[Array]:
        """Of so many strips, for the walkers of each lane."""
        width = self.values.shape[1]

        def stretch(start: int) -> Array:
            corner, shape = (first, np.int32(start)), (count, min(MOST_AT_ONCE, width - start))
            *literals, values = (
                lax.dynamic_slice(table, corner, shape, allow_negative_indices=False)
                for table in (*self.literals, self.values)
            )
            # Each factor is spread by itself: XLA would store their product.
            spread, values = by_bit if self.in_bytes else unpacked, values[..., None, None]
            bits = products(rows, literals, self.spins, spread)
            if not self.in_bytes:
                return jnp.sum(jnp.where(bits == 1, values[..., None], 0), axis=1)
            return jnp.sum(bits if self.alike else bits * values, axis=1, dtype=jnp.uint32)

        total = functools.reduce(lax.add, map(stretch, range(0, width, MOST_AT_ONCE)))
        if not self.in_bytes:
            return [total[:, lane] for lane in range(LANES)]
        raised = lanes_of(total + _MIDDLE * EACH_LANE)  # so that no byte borrows from the next
        return [(lane.astype(jnp.int32) - _MIDDLE).astype(float) * self.step for lane in raised]


def strips_for(lengths: np.ndarray, width: int) -> np.ndarray:
    return np.maximum(-(-lengths // width), 1)


def products(
    rows: Array,
    literals: Sequence[Array],
    spins: bool,
    spread: Callable[[Array], Array] = jnp.asarray,
) -> Array:
    def factor(codes: Array) -> Array:
        own = row(rows, codes >> 1)
        return spread(own if spins else own ^ -(codes & 1).astype(jnp.uint32)[..., None])

    product, *others = map(factor, literals)
    for other in others:
        product = product ^ other if spins else product & other
    return product
