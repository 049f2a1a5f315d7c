"""Deterministic references for spaces of up to 2^20 sites.

exact.heat(space, schedule)                   # the law that every sampler aims at
exact.heat_flow(space, schedule).survival     # and the mass left
exact.schrodinger(space, schedule)            # quantum annealing on the same schedule
exact.spectrum(space, schedule).gap
"""

from ssmc_jax.exact.evolution import HeatFlow, amplitudes, heat, heat_flow, schrodinger
from ssmc_jax.exact.limits import Transition, limit_process, one_child, two_children
from ssmc_jax.exact.populations import Generator, drift, generator
from ssmc_jax.exact.spectra import Eigenpair, Spectrum, lowest_eigenpair, spectrum

__all__ = ["HeatFlow", "amplitudes", "heat", "heat_flow", "schrodinger"]
__all__ += ["Transition", "limit_process", "one_child", "two_children"]
__all__ += ["Generator", "drift", "generator"]
__all__ += ["Eigenpair", "Spectrum", "lowest_eigenpair", "spectrum"]
