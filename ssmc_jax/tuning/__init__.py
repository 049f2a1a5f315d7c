"""Learning a schedule by gradient descent, on one instance or a set."""

from ssmc_jax.tuning.descent import Tuned, tune

__all__ = ["Tuned", "tune"]
