"""Adaptive steps along a schedule, in a loop that every JAX transformation can pass through."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.core.guards import Fault, flag, merged_over_vmap
from ssmc_jax.core.pytrees import select
from ssmc_jax.exact.extrapolation import Stepper
from ssmc_jax.schedules import Schedule

_FEWEST_STEPS = 32  # so that a quiet start cannot skip a schedule's later changes
_RUNGS = 3  # step sizes for each doubling


class _Walk(NamedTuple):
    """Time is cut into pieces at every corner of the schedule and every time asked for."""

    piece: Array
    done: Array  # the share of the piece behind; near 0 it resolves the shortest transients
    stride: Array  # the next step, as a share of the duration
    state: Array
    log_factor: Array
    states: Array
    log_factors: Array
    fault: Array


@functools.partial(jax.jit, static_argnames=("max_steps", "differentiable"))
def integrate(
    stepper: Stepper,
    schedule: Schedule,
    start: Array,
    shares: Array,
    tolerance: Array,
    max_steps: int,
    differentiable: bool,
) -> tuple[Array, Array, Array]:
    """The state and the logarithm of its factor at these shares of the duration, and any faults."""
    stops = jnp.concatenate([jnp.asarray(schedule.corners, float), shares])
    order = jnp.argsort(lax.stop_gradient(stops), stable=True)
    ends = stops[order]
    begins = jnp.concatenate([jnp.zeros(1), ends[:-1]])
    slots = order - len(schedule.corners)  # where a piece's end is kept, if not negative
    pieces = jnp.max(jnp.where(slots >= 0, jnp.arange(len(ends)), 0)) + 1
    rounding = 4 * jnp.finfo(start.dtype).eps

    def running(walk: _Walk) -> Array:
        return (walk.piece < pieces) & (walk.fault == 0)

    def advance(walk: _Walk) -> _Walk:
        piece = jnp.minimum(walk.piece, pieces - 1)
        begin, end = begins[piece], ends[piece]
        length = lax.stop_gradient(end - begin)
        stride = jnp.minimum(walk.stride, 1 if schedule.steady else 1 / _FEWEST_STEPS)
        last = stride >= length * (1 - walk.done) * (1 - rounding)
        share = jnp.where(last, 1 - walk.done, stride / length)
        stages = schedule.stages or 1
        stage = jnp.minimum(((begin + end) / 2 * stages).astype(jnp.int32), stages - 1)

        def controls(through: Array) -> Array:
            # Just inside the piece, since the schedule may jump at its ends.
            now = begin + (end - begin) * (walk.done + share * through)
            inside = jnp.clip(now, begin * (1 + rounding), end * (1 - rounding))
            now += lax.stop_gradient(inside - now)
            rates = jnp.stack(schedule.at(now * schedule.duration))
            return rates * (share * (end - begin) * schedule.duration)

        attempt = stepper.attempt(walk.state, stage, controls)
        error, reach = lax.stop_gradient((attempt.error / tolerance, attempt.reach))
        error = jnp.where(jnp.isnan(error), jnp.inf, error)
        shortest = rounding * walk.done * length
        accepted = ((error <= 1) & (reach >= 0.5)) | ((stride <= shortest) & (error < jnp.inf))
        scale = jnp.clip(0.9 * error ** (-1 / stepper.order), 0.1, 4)
        wanted = share * length * jnp.fmin(scale, jnp.maximum(reach, 0.01))
        # On a ladder of sizes, nearby problems take the same steps and differ smoothly.
        wanted = jnp.maximum(jnp.exp2(jnp.floor(_RUNGS * jnp.log2(wanted)) / _RUNGS), shortest)
        reached = attempt.state, walk.log_factor + attempt.log_factor
        state, log_factor = select(accepted, reached, (walk.state, walk.log_factor))
        arrived = accepted & last
        slot = jnp.where(slots[piece] >= 0, slots[piece], len(shares))
        return _Walk(
            walk.piece + arrived,
            jnp.where(arrived, 0, walk.done + accepted * share),
            jnp.where(arrived, jnp.maximum(wanted, stride), wanted),
            state,
            log_factor,
            walk.states.at[slot].set(state, mode="drop"),
            walk.log_factors.at[slot].set(log_factor, mode="drop"),
            flag(Fault.NEGATIVE_RATE, ~jnp.isfinite(controls(jnp.ones(()))))
            | flag(Fault.UNRESOLVED, ~arrived & ~(wanted > 0)),
        )

    zero, log_zero = jnp.zeros((), float), jnp.zeros((), start.dtype)
    kept = jnp.zeros((len(shares), len(start)), start.dtype)
    fault = flag(Fault.NAN_ENERGY, ~jnp.isfinite(stepper.operator.energies))
    sound = jnp.isfinite(start)
    inflow = stepper.operator.inflow(0, sound.astype(float))  # NaN wherever a rate is
    fault |= flag(Fault.BAD_START, ~sound) | flag(Fault.NEGATIVE_RATE, ~jnp.isfinite(inflow))
    walk = _Walk(np.int32(0), zero, zero + 1, start, log_zero, kept, kept[:, 0], fault)  # type: ignore[arg-type]
    loop = _checkpointed_loop if differentiable else _plain_loop
    walk = loop(running, advance, walk, max_steps)
    fault = walk.fault | flag(Fault.UNRESOLVED, running(walk))
    spoiled = jnp.where((fault == 0) & (shares >= 0) & (shares <= 1), 1, jnp.nan)
    return walk.states * spoiled[:, None], walk.log_factors * spoiled, fault


def _plain_loop(running: Callable, advance: Callable, walk: _Walk, most: int) -> _Walk:
    return lax.while_loop(
        lambda carry: running(carry[0]) & (carry[1] < most),
        lambda carry: (advance(carry[0]), carry[1] + 1),
        (walk, 0),
    )[0]


def _checkpointed_loop(running: Callable, advance: Callable, walk: _Walk, most: int) -> _Walk:
    """√most blocks of √most steps. The reverse pass keeps a state for each block, and for each
    step of one block."""

    def repeated(body: Callable[[_Walk], _Walk]) -> Callable[[_Walk], _Walk]:
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def unless_done(walk: _Walk, _: Any) -> tuple[_Walk, None]:
            # One condition for a whole batch, or vmap would run every spare step.
            anyone = merged_over_vmap(running(walk).astype(jnp.int32)) > 0
            return lax.cond(anyone, body, lambda walk: walk, walk), None

        return lambda walk: lax.scan(unless_done, walk, length=math.isqrt(most - 1) + 1)[0]

    return repeated(repeated(lambda walk: select(running(walk), advance(walk), walk)))(walk)
