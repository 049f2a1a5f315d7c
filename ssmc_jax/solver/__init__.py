"""Optimise a MaxSAT, Max-Cut or QUBO problem. JAX is imported only when a search begins."""

from typing import TYPE_CHECKING

from ssmc_jax.core.lazy import lazy_names

if TYPE_CHECKING:
    from ssmc_jax.solver.search import solve as solve
    from ssmc_jax.solver.solution import Seconds as Seconds
    from ssmc_jax.solver.solution import Solution as Solution

__all__, __getattr__ = lazy_names(__name__, {"search": "solve", "solution": "Seconds Solution"})
