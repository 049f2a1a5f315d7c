"""The rule by which a walker takes or refuses a flip."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ssmc_jax.backends.indexing import window
from ssmc_jax.core.pytrees import Pytree, static
from ssmc_jax.core.randomness import Stream

_HALF = 0.6931472  # the threshold that half of all Metropolis draws exceed


class Acceptance(Pytree):
    """A flip is taken if β ΔE is below a random threshold. Arrays have an entry a walker.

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
        if self.shared:
            shared = self.shared_stream(sweep)
            listed = self.threshold(shared, shared.bits((variables + walkers,)))

        def read(variable: Array) -> Array:
            if variable.ndim:
                return jax.vmap(read)(variable)
            if self.shared:
                return window(listed, variable, walkers)
            return self.threshold(stream, stream.bits_at(variable))

        return read

    def shared_stream(self, sweep: Array) -> Stream:
        return Stream(self.stream.low[0], self.stream.high[0]).fold(sweep)

    def threshold(self, stream: Stream, bits: Array) -> Array:
        draw = stream.as_uniform(bits)
        return -jnp.log(draw if self.rule == "metropolis" else draw / (1 - draw))

    def takes(self, change: Array, threshold: Array) -> Array:
        """Whether a flip that changes the energy by `change` is taken. A tie is, half the time."""
        cost = jnp.broadcast_to(self.beta, change.shape) * change
        if self.rule == "metropolis":
            cost = jnp.where(change == 0, _HALF, cost)
        return cost < threshold.astype(cost.dtype)

    def with_slope(
        self, slopes: Array, change: Array, taken: Array, offered: Array | bool = True
    ) -> Array:
        """Each walker's d log P / dβ after one more offer, or a row of them."""
        if not self.scored:
            return slopes
        cost = jnp.broadcast_to(self.beta, change.shape) * change
        if self.rule == "metropolis":
            slope = jnp.where(cost > 0, jnp.where(taken, -change, change / jnp.expm1(cost)), 0)
        else:
            slope = change * (jax.nn.sigmoid(-cost) - taken.astype(cost.dtype))
        return slopes + jnp.where(offered, slope, 0).reshape(-1, len(slopes)).sum(0)
