"""Energies on bit strings that depend on the Hamming weight alone.

space = landscapes.spike(64)                              # 2^64 sites, for the kernels
exact.heat(space.reduced(), schedules.linear(50.0))[0]    # the same law, on 65 weights
"""

from ssmc_jax.spaces.landscapes import Landscape, barrier, hamming_weight, spike

__all__ = ["Landscape", "barrier", "hamming_weight", "spike"]
