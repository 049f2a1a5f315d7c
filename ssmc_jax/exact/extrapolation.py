"""One step of either equation on any sparse operator, with an estimate of its error.

The step is taken several times, in 2, 3, 4... Euler substeps, and the results are extrapolated to
infinitely many. A substep treats the diagonal implicitly (heat) or exactly (Schrödinger), so it
is stable at any energy.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.core.pytrees import Pytree, static
from ssmc_jax.exact.listing import Operator

# Gauss's rule has no node at the ends and Lobatto's has, so they disagree on any jump in a step.
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(4)
_LOBATTO_NODES = np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])
_LOBATTO_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 90
_NEGLIGIBLE = 1e-8  # share of the largest entry below which relative accuracy is not sought
_RELATIVE_SLACK = 100

Controls = Callable[[Array], Array]  # `a Δt` and `b Δt` at a share of the step


class Attempt(NamedTuple):
    state: Array
    log_factor: Array  # taken out of the state
    error: Array
    reach: Array  # how many times longer the step could safely have been


class Stepper(Pytree):
    operator: Operator

    @property
    def order(self) -> int:
        raise NotImplementedError

    def attempt(self, state: Array, stage: Array, controls: Controls) -> Attempt:
        raise NotImplementedError


class Extrapolation(Stepper):
    selection: Any  # a bound on the integral of b
    differentiable: bool = static()

    @property
    def order(self) -> int:
        return 7 if jax.enable_x64.value else 4  # higher orders amplify rounding

    def attempt(self, state: Array, stage: Array, controls: Controls) -> Attempt:
        quantum, size = jnp.iscomplexobj(state), lax.stop_gradient(jnp.abs(state))
        mass = size**2 if quantum else size
        # Energies count from their mean, so the state neither underflows nor spins needlessly.
        energies, out_rates = self.operator.energies, self.operator.out_rates(stage)
        shift = lax.stop_gradient(jnp.sum(mass * energies) / jnp.sum(mass))
        excess = energies - shift

        def substep(carry: Any, row: Any) -> tuple[Any, None]:
            (change, best, error), (a, b, weight, error_weight, goes_on) = carry, row
            now, diagonal = state + change, a * out_rates + b * excess
            inflow = a * self.operator.inflow(stage, now)
            if quantum:
                turn = lax.complex(-2 * jnp.sin(diagonal / 2) ** 2, -jnp.sin(diagonal))
                change += 1j * inflow + turn * (now + 1j * inflow)
            else:
                decay = jnp.abs(a * out_rates + b * jnp.maximum(excess, 0))
                change += (inflow - diagonal * now) / (1 + lax.stop_gradient(decay))
            error += error_weight * lax.stop_gradient(change)
            return (goes_on * change, best + weight * change, error), None

        ends, lengths, *weights = _substeps(self.order)
        nodes = np.concatenate([(_GAUSS_NODES + 1) / 2, (_LOBATTO_NODES + 1) / 2, ends])
        at_gauss, at_lobatto, at_ends = jnp.split(jax.vmap(controls)(jnp.asarray(nodes)), [4, 9])
        rows, zeros = (*(at_ends.T * lengths), *weights), jnp.zeros_like(state)
        (_, change, error), _ = lax.scan(substep, (zeros, zeros, zeros), rows)
        after, error = state + change, jnp.abs(error)

        integrals = jnp.sum(at_gauss.T * (_GAUSS_WEIGHTS / 2), axis=1)
        unseen = jnp.abs(integrals - jnp.sum(at_lobatto.T * (_LOBATTO_WEIGHTS / 2), axis=1))
        unseen = jnp.maximum(unseen - 64 * jnp.finfo(unseen.dtype).eps * jnp.abs(integrals), 0)
        jump = jnp.sum(mass * (unseen[0] * out_rates + unseen[1] * jnp.abs(excess)))
        a, b = jnp.max(jnp.abs(at_lobatto), axis=0)
        # A state at rest shows no error, but its derivatives still need the moves resolved.
        pace = a * jnp.max(out_rates) if self.differentiable else 0 * a
        if quantum:
            error = jnp.linalg.norm(error) + jump
            return Attempt(after, -1j * shift * integrals[1], error, 1 / pace)

        # Sites below the mean energy gain mass, so their errors matter if they could grow to count.
        total, lost = jnp.sum(after), jnp.finfo(state.dtype).tiny ** 0.75
        negligible = _NEGLIGIBLE * jnp.max(size) * jnp.exp(self.selection * excess) + lost
        relative = jnp.where(excess < 0, error / (jnp.abs(after) + negligible), 0)
        error = jnp.maximum(jnp.sum(error) / jnp.abs(total), jnp.max(relative) / _RELATIVE_SLACK)
        growth = jnp.max(jnp.where(after != 0, -a * out_rates - b * excess, 0))
        reach = 1 / jnp.abs(jnp.maximum(pace, growth))
        # Mass at a level not yet reached would grow past overflow, and so would its cotangent.
        unreached = (after == 0) & (out_rates == 0) & (self.selection * excess < jnp.log(lost))
        after = jnp.where(unreached, 0, after)
        total = jnp.where(total > 0, total, 1)  # a rejected step must not poison a gradient
        return Attempt(after / total, jnp.log(total) - shift * integrals[1], error + jump, reach)


@functools.cache
def _substeps(order: int) -> np.ndarray:
    """Of each substep: its end, its length, two extrapolation weights, and 0 if it ends a pass."""

    def weight(count: int, counts: range) -> float:
        others = (count / (count - other) for other in counts if other != count)
        return math.prod(others) if count in counts else 0

    counts, rows = range(2, order + 2), []
    for count in counts:
        rows += [(done / count, 1 / count, 0.0, 0.0, 1) for done in range(1, count)]
        best = weight(count, counts)
        rows.append((1, 1 / count, best, best - weight(count, counts[1:]), 0))
    return np.array(rows).T
