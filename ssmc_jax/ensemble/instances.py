"""The space of a job: one for all its runs, or one that each draws from its key."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ssmc_jax.backends import space_of
from ssmc_jax.core.pytrees import Numbers, Pytree, static
from ssmc_jax.spaces import Space, centred, shift_in


class Instances(Pytree):
    space: Space | None = None
    draw: Callable[[Array], Any] | None = static(default=None)
    flip_rate: Numbers | None = None  # in place of the space's own

    @staticmethod
    def of(given: Any) -> "Instances":
        """From a space, a problem, or a function of a key that gives either."""
        if callable(given) and not isinstance(given, Space):
            return Instances(None, given)
        return Instances(_as_space(given), None)

    @property
    def constant(self) -> float:
        """What the one space leaves out of its energies, where they are large."""
        shift = None if self.space is None else shift_in(self.space)
        return 0.0 if shift is None else float(shift.constant)

    def example(self) -> Space:
        """Of a drawn one, only the shapes."""
        if (draw := self.draw) is None:
            assert self.space is not None
            return self.space
        shapes: Space = jax.eval_shape(lambda key: _as_space(draw(key)), jax.random.key(0))
        return shapes

    def __call__(self, key: Array) -> tuple[Space, Array]:
        """A run's space, and the key that is left for its walkers."""
        for_space, rest = (jax.random.fold_in(key, np.uint32(k)) for k in range(2))
        space = _as_space(self.draw(for_space)) if self.draw else centred(self.example())
        return space if self.flip_rate is None else space.replace(flip_rate=self.flip_rate), rest


def _as_space(given: Any) -> Space:
    return given if isinstance(given, Space) else space_of(given)
