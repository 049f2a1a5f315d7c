"""The variables that a move has touched, so that a flip's time does not grow with the rest."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ssmc_jax.backends.indexing import loop, row, with_row
from ssmc_jax.backends.searches.turns import when


class Reach(NamedTuple):
    size: Array
    variables: Array
    listed: Array

    @staticmethod
    def among(variables: int) -> "Reach":
        return Reach(jnp.int32(0), jnp.zeros(variables, jnp.int32), jnp.zeros(variables, jnp.int8))

    def with_one(self, variable: Array) -> "Reach":
        def add(reach: Reach) -> Reach:
            variables = with_row(reach.variables, reach.size, variable)
            return Reach(reach.size + 1, variables, with_row(reach.listed, variable, jnp.int8(1)))

        return when(row(self.listed, variable) == 0, add, self)

    def emptied(self) -> "Reach":
        def clear(place: Array, listed: Array) -> Array:
            return with_row(listed, row(self.variables, place), jnp.int8(0))

        return Reach(jnp.int32(0), self.variables, loop(0, self.size, clear, self.listed))
