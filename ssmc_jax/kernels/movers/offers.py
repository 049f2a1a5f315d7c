"""The rule by which a walker takes or refuses a flip."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ssmc_jax.native import window
from ssmc_jax.pytrees import Pytree, static
from ssmc_jax.randomness import Stream

_HALF = 0.6931472  # the threshold that half of all Metropolis draws exceed


SpaceType = TypeVar("SpaceType")


class Job(NamedTuple, Generic[SpaceType]):
    space: SpaceType
    sweeps: Array


class Walkers(NamedTuple):
    words: Array
    offers: "Offers"


class Moved(NamedTuple):
    words: Array
    energies: Array
    scores: Array  # each walker's d log P / dβ, where asked for


class Offers(Pytree):
    """What some sweeps need besides the space. `stream` and `beta` have an entry a walker.

    With `shared`, all walkers read one list of thresholds, each from its own place in it. Every
    walker's law is exact, but they are not independent, so only the solver may ask for it.
    """

    stream: Stream
    beta: Array
    rule: str = static()
    scored: bool = static()
    shared: bool = static()

    def thresholds(self, sweep: Array, variables: int) -> Callable[[Array], Array]:
        """For one variable, or each of several, the β ΔE below which each walker flips it."""
        stream, walkers = self.stream.fold(sweep), len(self.beta)
        if not self.shared:
            return lambda variable: self.threshold(stream, stream.bits_at(variable[..., None]))
        shared = self.shared_stream(sweep)
        listed = self.threshold(shared, shared.bits((variables + walkers,)))

        def read(variable: Array) -> Array:
            return jax.vmap(read)(variable) if variable.ndim else window(listed, variable, walkers)

        return read

    def shared_stream(self, sweep: Array) -> Stream:
        return Stream(self.stream.low[0], self.stream.high[0]).fold(sweep)

    def threshold(self, stream: Stream, bits: Array) -> Array:
        draw = stream.as_uniform(bits)
        return -jnp.log(draw if self.rule == "metropolis" else draw / (1 - draw))

    def takes(self, change: Array, threshold: Array) -> Array:
        """Whether a flip that changes the energy by `change` is taken. A tie is, half the time."""
        if self.rule == "metropolis":
            return jnp.where(change == 0, _HALF, self.beta * change) < threshold
        return self.beta * change < threshold

    def with_score(self, scores: Array, change: Array, taken: Array, offered: Any = True) -> Array:
        """The scores with those of one more offer to each walker, or of a row of them."""
        if not self.scored:
            return scores
        if self.rule == "metropolis":
            uphill = jnp.where(taken, -change, change / jnp.expm1(self.beta * change))
            score = jnp.where(self.beta * change > 0, uphill, 0)
        else:
            score = change * (jax.nn.sigmoid(-self.beta * change) - taken)
        return scores + jnp.where(offered, score, 0).reshape(-1, len(scores)).sum(0)
