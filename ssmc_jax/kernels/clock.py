"""How time passes in a run: on a fixed grid, or by steps that follow the rates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.guards import Fault, flag
from ssmc_jax.pytrees import Pytree
from ssmc_jax.schedules import Schedule

MOST_STEPS = 2**31 - 1024
_FEWEST_ADAPTIVE_STEPS = 64  # so that small rates now cannot skip a schedule's later changes


def added(total: Array, lost: Array, term: Any) -> tuple[Array, Array]:
    """A sum with one more term, and what rounding has kept out of it so far."""
    after = lax.optimization_barrier(total + (term + lost))
    return after, jnp.where(jnp.isfinite(after), (term + lost) - (after - total), 0)


class Clock(Pytree):
    time: Array
    steps: Array
    stage: Array
    done: Array
    lost: Array  # what rounding has kept out of `time`, so that tiny steps still add up

    @staticmethod
    def zero() -> "Clock":
        real, whole = jnp.zeros((), float), jnp.zeros((), jnp.int32)
        return Clock(real, whole, whole, jnp.asarray(False), real)

    def tick(self, dt: Any, done: Any) -> "Clock":
        """One step later, for kernels that keep their own time."""
        time, lost = added(self.time, self.lost, dt)
        return self.replace(time=time, lost=lost, steps=self.steps + 1, done=done)

    def room(self, schedule: Schedule) -> Array:
        """The longest step that may be taken now: to the stage's end, or the schedule's."""
        left = self._border(schedule) - self.time - self.lost
        if schedule.steady:
            return left
        longest = schedule.duration / _FEWEST_ADAPTIVE_STEPS
        return jnp.where(left <= longest * 1.001, left, longest)

    def advance(self, schedule: Schedule, dt: Array) -> tuple["Clock", Array]:
        """The clock after a step of at most `room`, and its faults. Bad steps stop it."""
        border = self._border(schedule)
        arrived = dt >= border - self.time - self.lost
        time, lost = added(self.time, self.lost, dt)
        stage = self.stage + arrived
        endless = (self.steps >= MOST_STEPS) | ((dt == 0) & ~arrived)
        done = (stage >= (schedule.stages or 1)) | endless | ~(dt >= 0)
        time, lost = jnp.where(arrived, border, time), jnp.where(arrived, 0, lost)
        return Clock(time, self.steps + 1, stage, done, lost), flag(Fault.TOO_MANY_STEPS, endless)

    def _border(self, schedule: Schedule) -> Array:
        return jnp.asarray(schedule.duration) * (self.stage + 1) / (schedule.stages or 1)


class Grid(Pytree):
    """Equal steps of at most the `dt` asked for, which meet every stage border and the end."""

    dt: Array
    per_stage: Array
    total: Array
    fault: Array

    @staticmethod
    def of(schedule: Schedule, dt: Any) -> "Grid":
        stages = schedule.stages or 1
        length = jnp.asarray(schedule.duration) / stages
        # The slack keeps 4 / 0.01 at 400 steps whichever way it rounds.
        count = jnp.ceil(lax.stop_gradient(length / dt) * np.float32(1 - 4e-7))
        too_many = ~(count * stages <= MOST_STEPS) | ~(jnp.asarray(dt) > 0)
        per_stage = jnp.where(too_many, 1, jnp.maximum(count, 1)).astype(jnp.int32)
        fault = flag(Fault.TOO_MANY_STEPS, too_many)
        return Grid(length / per_stage, per_stage, per_stage * stages, fault)

    def time_at(self, steps: Array) -> Array:
        return steps * self.dt

    def clock_at(self, steps: Array) -> Clock:
        time = self.time_at(steps)
        return Clock(time, steps, steps // self.per_stage, steps >= self.total, 0 * time)
