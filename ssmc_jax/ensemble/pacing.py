"""Many runs, a batch at a time: in one program under `jit`, and otherwise in short calls.

Between two calls Python can show progress, and answer Ctrl-C.
"""

import functools
import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.backends import batch_size, largest_fitting, on_cpu
from ssmc_jax.core import guards
from ssmc_jax.core.errors import warn
from ssmc_jax.core.forks import require_unforked
from ssmc_jax.core.progress import progress_bar
from ssmc_jax.core.pytrees import Numbers, Pytree, indices, is_traced
from ssmc_jax.core.randomness import Stream, run_key, run_keys
from ssmc_jax.kernels import Kernel, Population
from ssmc_jax.kernels.base import Start, fitted, traits_of
from ssmc_jax.kernels.clock import Clock
from ssmc_jax.schedules import Schedule

Progress = bool | Callable[[float], Any] | None

ENDLESS = np.int32(2**31 - 1)
_WORKING_COPIES = 4  # of a run's result, alive at once inside the loop
_SECONDS_A_CALL, _SECONDS_BEFORE_A_BAR = 0.25, 1.0
_FIRST_STEPS, _MOST_GROWTH = 4, 32


class RunState(Pytree):
    stream: Stream
    population: Population
    tally: Any

    def with_clock(self, clock: Clock) -> "RunState":
        return self.replace(population=self.population.replace(clock=clock))


class Run(Pytree):
    """Everything about a run but its key. Stopping on the way and going on changes nothing."""

    schedule: Schedule
    kernel: Kernel
    start: Start

    def first_state(self, key: Array, number: Array | None = None) -> RunState:
        """`number` tells which of several runs this is, to those with a start of their own."""
        raise NotImplementedError

    def advance(self, state: RunState, until: Numbers) -> RunState:
        """On to the end, or to the step with that number."""
        raise NotImplementedError

    def finish(self, state: RunState) -> Any:
        raise NotImplementedError

    def reusable(self, key: Array) -> "Run":
        """The same run, as a program that is quick to compile and that later ones may share."""
        return self._fitted()

    def __call__(self, key: Array, number: Array | None = None) -> Any:
        run = self._fitted()
        return run.finish(run.advance(run.first_state(key, number), ENDLESS))

    def _fitted(self) -> "Run":
        kernel, run = fitted(self.kernel, self)
        return run.replace(kernel=kernel)


def run_all(
    key: Array, run: Run, runs: int, progress: Progress = False, most_walkers: float = math.inf
) -> Any:
    """The results of so many runs, stacked. An accelerator takes `most_walkers` at once."""
    require_unforked()
    size = batch_size(runs, run.start.walkers, most_walkers)
    advice = "use fewer walkers, or ssmc.sample, which streams runs in chunks"
    what = f"{runs:,} runs of {run.start.walkers:,} walkers"
    # An accelerator's batch is judged once it is compiled, and these are only the least it needs.
    copies, at_once = (_WORKING_COPIES, size) if on_cpu() else (1, 1)
    guards.require_memory(copies * 8 * run.start.walkers * at_once, what, advice)
    run = run.reusable(key)
    result_bytes = bytes_of(_finish.eval_shape(run, first_shapes(run, key)))
    guards.require_memory(copies * runs * result_bytes, what, advice)
    if is_traced(key, run) or is_traced(blank := _blank(key, run, runs, at_once)):
        if progress:
            warn("progress cannot be shown under jit, vmap or grad")
        return _at_once(key, run, runs, size)
    if on_cpu():
        return _paced(functools.partial(_some_steps, key, run), blank, runs, size, progress)
    key, run = jax.device_put((key, run))
    placed = jax.tree.leaves(blank)[0].sharding
    del blank

    def lower(size: int) -> jax.stages.Lowered:
        return _some_steps.lower(*paced_call(key, run, runs, size, placed)[1])

    room = guards.memory_limit() * 3 // 4
    size, program = largest_fitting(lower, size, room, what, advice)
    steps = functools.partial(program, key, run)
    return _paced(steps, _blank(key, run, runs, size), runs, size, progress)


def paced_call(key: Array, run: Run, runs: int, size: int, placed: Any = None) -> tuple[Any, tuple]:
    """The program that `run_all` calls again and again, and arguments of the right shapes."""
    held = jax.tree.map(
        lambda x: x.update(sharding=placed), _blank.eval_shape(key, run, runs, size)
    )
    return _some_steps, (key, run, np.zeros(2, np.int32), np.int32(0), *held)


def map_runs(function: Callable[[Array, Array], Any], key: Array, runs: int, size: int) -> Any:
    """`function(key, number)` for every run, in batches of one size, so it is compiled once."""
    keys = run_keys(key, runs)
    if runs <= size:
        return jax.vmap(function)(keys, indices(runs))
    numbers = jnp.minimum(indices(-(-runs // size) * size), runs - 1).reshape(-1, size)
    results = lax.map(lambda batch: jax.vmap(function)(*batch), (keys[numbers], numbers))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:runs], results)


def first_shapes(run: Run, key: Array) -> RunState:
    shapes: RunState = _begin.eval_shape(run, key, np.int32(0))
    return shapes


def stacked_zeros(count: int, shapes: Any) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), shapes)


def bytes_of(shapes: Any) -> int:
    arrays = (leaf for leaf in jax.tree.leaves(shapes) if hasattr(leaf, "dtype"))
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


# Under `jit`, so that each is traced once for its shapes and for its use.
_begin = jax.jit(lambda run, key, number: run.first_state(key, number))
_finish = jax.jit(lambda run, state: run.finish(state))


@functools.partial(jax.jit, static_argnames=("runs", "size"))
def _at_once(key: Array, run: Run, runs: int, size: int) -> Any:
    def one(key: Array, number: Array) -> Any:
        return _finish(run, run.advance(_begin(run, key, number), ENDLESS))

    return map_runs(one, key, runs, size)


@functools.partial(jax.jit, static_argnames=("runs", "size"), keep_unused=True)
def _blank(key: Array, run: Run, runs: int, size: int) -> tuple[RunState, Any]:
    """Room for one batch's state and for all results, on the device that the arguments are on."""
    state = first_shapes(run, key)
    return stacked_zeros(size, state), stacked_zeros(runs, _finish.eval_shape(run, state))


def _paced(
    some_steps: Callable[..., Any], held: Any, runs: int, size: int, progress: Progress
) -> Any:
    batches, place, steps = -(-runs // size), np.zeros(2, np.int32), _FIRST_STEPS
    with ExitStack() as stack:
        show, began = None, None
        while place[0] < batches:
            called = time.monotonic()
            *held, place, share = some_steps(np.asarray(place), np.int32(steps), *held)
            place, now = np.asarray(place), time.monotonic()
            began = began or now  # compiling is no reason for a bar
            growth = min(_MOST_GROWTH, _SECONDS_A_CALL / max(now - called, 1e-9))
            steps = int(min(max(1, steps * growth), 2**30))
            done = (int(place[0]) + float(share)) / batches
            if callable(progress):
                progress(done)
            elif progress or (progress is None and now - began > _SECONDS_BEFORE_A_BAR):
                show = show or stack.enter_context(progress_bar(progress)) or (lambda *_: None)
                words = f"{min(place[0] * size, runs):,} of {runs:,} runs"
                show(done, words)
    return held[1]


@functools.partial(jax.jit, donate_argnames=("state", "results"))
def _some_steps(
    key: Array, run: Run, place: Array, steps: Array, state: RunState, results: Any
) -> tuple[RunState, Any, Array, Array]:
    """Goes on from `place`, a batch's number and its step's, with the share of a batch done."""
    size, runs = len(state.stream.low), len(jax.tree.leaves(results)[0])

    def advance(state: RunState, until: Array) -> RunState:
        if not traits_of(run.kernel).in_lockstep:
            return jax.vmap(run.advance, (0, None))(state, until)
        clock = jax.tree.map(lambda leaf: leaf[0], state.population.clock)
        return jax.vmap(lambda one: run.advance(one.with_clock(clock), until))(state)

    def work(carry: Any) -> Any:
        state, results, batch, step, left = carry
        first = jnp.minimum(batch * size, runs - size)  # the last batch overlaps the one before

        def begin(number: Array) -> RunState:
            return _begin(run, run_key(key, number.astype(jnp.uint32)), number)

        numbers = first + jnp.arange(size, dtype=jnp.int32)
        state = lax.cond(step == 0, lambda: jax.vmap(begin)(numbers), lambda: state)
        until = step + jnp.minimum(left, ENDLESS - step)
        state = advance(state, until)
        rows = jax.vmap(_finish, (None, 0))(run, state)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        results = jax.tree.map(put, results, rows)
        done = jnp.all(state.population.done) | (until == ENDLESS)
        taken = jnp.where(done, jnp.maximum(jnp.max(state.population.clock.steps) - step, 1), left)
        return state, results, batch + jnp.int32(done), jnp.where(done, 0, until), left - taken

    batches, carry = -(-runs // size), (state, results, place[0], place[1], steps)
    carry = lax.while_loop(lambda carry: (carry[2] < batches) & (carry[4] > 0), work, carry)
    state, results, batch, step, _ = carry
    share = jnp.clip(jnp.mean(state.population.time) / run.schedule.duration, 0, 1)
    return state, results, jnp.stack([batch, step]), jnp.where(step == 0, 0, share)
