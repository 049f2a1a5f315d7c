"""What a kernel asks of a schedule."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.pytrees import Pytree

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class Schedule(Pytree):
    """`H(t) = a(t) L + b(t) W` for `t` from 0 to `duration`.

    A subclass gives `at`. Its fields are traced, so new values compile nothing.
    """

    duration: Any

    def at(self, time: Any) -> tuple[Array, Array]:
        """`a` and `b` at one time."""
        raise NotImplementedError

    def beta(self, time: Any) -> Array:
        """The sweep's inverse temperature. The default, the integral of `b`, keeps Gibbs's law."""
        rates = jax.vmap(lambda node: self.at(time * (node + 1) / 2)[1])(jnp.asarray(_NODES))
        return time * jnp.dot(rates, _WEIGHTS, precision="highest") / 2

    def death_strength(self, start: Any, end: Any) -> Array:
        """`b Δt` of a sweep between two times."""
        return self.beta(end) - self.beta(start)

    @property
    def stages(self) -> int | None:
        """How many stages of equal length each use their own edges; None if all use all."""
        return None

    @property
    def corners(self) -> np.ndarray:
        """The shares of the duration, inside it, at which `H(t)` may bend or jump."""
        return np.arange(1, self.stages or 1) / (self.stages or 1)

    @property
    def steady(self) -> bool:
        """Whether `a` and `b` never change."""
        return False
