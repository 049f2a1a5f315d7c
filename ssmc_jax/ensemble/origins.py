"""What a result remembers of how it was made, so that an estimator can refuse a wrong run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.kernels.base import Law
from ssmc_jax.pytrees import Pytree
from ssmc_jax.schedules import Schedule

_MARKS = np.array([0, 0.13, 0.37, 0.59, 0.83, 1], np.float32)  # shares of the duration


class Origin(Pytree):
    law: Array
    uniform_start: Array
    marks: Array  # of the schedule


class Centred(Pytree):
    """A result's numbers without the space's constant, if one was taken out."""

    parts: Array  # of the constant, as in `Shift`
    energies: Array
    best_energy: Array
    log_survival: Array

    def with_constant(self, energies: Any) -> np.ndarray:
        """In double precision."""
        constant = np.asarray(self.parts, np.float64).reshape(-1, 2)[0].sum()
        return np.asarray(energies, np.float64) + constant


def marks_of(schedule: Schedule, law: int) -> Array:
    """The duration and a few values of all that the law reads, to tell two schedules apart."""
    times = jnp.asarray(_MARKS, float) * schedule.duration
    if law == Law.THERMAL:
        strengths = jax.vmap(schedule.death_strength)(times[:-1], times[1:])
        values = jax.vmap(schedule.beta)(times), jnp.append(strengths, 0.0)
    else:
        values = jax.vmap(schedule.at)(times) if law == Law.HEAT else (0 * times, 0 * times)
    return jnp.stack([times, *(jnp.asarray(row, float) for row in values)])
