"""What a kernel asks of a schedule."""

from typing import Any, ClassVar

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
    # Whether `at` may be traced in doubles while x64 is off. A user's code may not: JAX mistypes
    # a NumPy constant that it meets in both precisions.
    _any_precision: ClassVar[bool] = False

    def at(self, time: Any) -> tuple[Array, Array]:
        """`a` and `b` at one time."""
        raise NotImplementedError

    def beta(self, time: Any) -> Array:
        """The sweep's inverse temperature. The default, the integral of `b`, keeps Gibbs's law."""
        return self._exposure(time)

    def _exposure(self, time: Any) -> Array:
        """The integral of `b` up to this time, piece by piece."""
        corners = np.concatenate([[0], [] if self.steady else self.corners, [1]])
        ends = jnp.minimum(jnp.asarray(corners, float) * self.duration, time).at[-1].set(time)
        lengths = jnp.diff(ends)[:, None]
        times = ends[:-1, None] + lengths * jnp.asarray((_NODES[None] + 1) / 2, float)
        rates = jax.vmap(jax.vmap(lambda time: self.at(time)[1]))(times)
        return jnp.sum(rates * lengths * jnp.asarray(_WEIGHTS[None] / 2, float))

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
