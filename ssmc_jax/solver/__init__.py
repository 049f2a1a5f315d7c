"""Optimise a MaxSAT, Max-Cut or QUBO problem. JAX is imported only when a search begins."""

from ssmc_jax.solver.search import solve
from ssmc_jax.solver.solution import Seconds, Solution

__all__ = ["Seconds", "Solution", "solve"]
