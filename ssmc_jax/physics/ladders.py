"""Pilots of population annealing: the choice of a ladder, and a check of the start."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.core import guards
from ssmc_jax.core.errors import SimulationError, warn
from ssmc_jax.core.randomness import Stream
from ssmc_jax.ensemble.ladders import Climb
from ssmc_jax.kernels import Population
from ssmc_jax.kernels.base import Start
from ssmc_jax.spaces import Space

_PILOT_WALKERS, _CHECKED_WALKERS = 256, 1024
_RUNG, _PILOT_RUNG = 0.3, 0.5  # Δβ × the standard deviation of the energy
_FEWEST_RUNGS, _MOST_RUNGS = 8, 10**5
_MOST_DRIFT = 5.0  # standard errors


def ladder_to(key: Array, climb: Climb, last: float) -> list[float]:
    """From 0, in steps that change the law about equally."""
    climb = climb.replace(start=Start(_PILOT_WALKERS), observables=(), overlap=None, probe=None)
    state, betas, spreads = _begin(climb, key), [0.0], list[float]()
    while len(spreads) < len(betas):
        state, energies = _step(climb, state, betas[-1], betas[-1] - betas[-2:][0])
        guards.raise_faults(state[2].fault)
        spreads.append(float(np.std(np.asarray(energies, np.float64))))
        if len(betas) > _MOST_RUNGS:
            raise SimulationError(
                f"the ladder needs over {_MOST_RUNGS:,} rungs to pass β = {betas[-1]:.3g}: is the "
                "energy bounded below?"
            )
        if betas[-1] < last:
            step = _PILOT_RUNG / max(spreads[-1], _PILOT_RUNG * _FEWEST_RUNGS / last)
            betas.append(min(betas[-1] + step, last))
    rates = np.maximum(np.array(spreads) / _RUNG, _FEWEST_RUNGS / last)
    rungs = np.append(0, np.cumsum(np.diff(betas) * (rates[1:] + rates[:-1]) / 2))
    ladder: list[float] = np.interp(
        np.linspace(0, rungs[-1], math.ceil(rungs[-1]) + 1), rungs, betas
    ).tolist()
    return ladder


def warn_if_start_drifts(climb: Climb) -> None:
    """At β = 0 symmetric moves keep a uniform start as it is, and so its mean energy."""
    climb = climb.replace(start=Start(_CHECKED_WALKERS), observables=(), overlap=None, probe=None)
    before, after = np.asarray(_before_and_after(climb, jax.random.key(0)), np.float64)
    allowed = np.isfinite(before) & np.isfinite(after)
    changes = np.sign(after[allowed] - before[allowed])  # a reversible move rises as often as not
    if abs(changes.sum()) > _MOST_DRIFT * math.sqrt(np.count_nonzero(changes)):
        warn(
            "the energy drifts even at β = 0, so random_site is not uniform or the moves are not "
            "symmetric, and log Z will be wrong. For real sites, draw uniformly from a box and "
            "give the energy +∞ outside it",
            RuntimeWarning,
        )


_State = tuple[Stream, Space, Population]


@jax.jit
def _begin(climb: Climb, key: Array) -> _State:
    space, key = climb.instances(key)
    return (stream := Stream.of(key)), space, climb.begin(stream, space)


@jax.jit
def _step(climb: Climb, state: _State, beta: Array, rise: Array) -> tuple[_State, Array]:
    stream, space, population = state
    population, _ = climb.step(stream, population, space, beta, rise)
    return (stream, space, population), population.energies


@jax.jit
def _before_and_after(climb: Climb, key: Array) -> Array:
    state, zero = _begin(climb, key), jnp.zeros((), float)
    return jnp.stack([state[2].energies, _step(climb, state, zero, zero)[1]])
