"""Running a range of run numbers on a mesh of devices.

A device takes a batch of runs at once, and many batches in one call. Their number is traced, so
chunks of any length share one compiled program.
"""

import functools
import json
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ssmc_jax.backends import largest_fitting, on_cpu, received
from ssmc_jax.core import guards
from ssmc_jax.ensemble.measurement import Measurement, Outline, Together, measure

_CACHED_BYTES, _SHARE_CARRIED = 2**17, 1 / 64  # of loop state: on a CPU; of an accelerator's room
_FEWEST_WALKERS_AT_ONCE = 32  # to fill the sweep's vector lanes
_WORKING_COPIES = 8  # of a run's largest array, alive at once
_CHUNK_BYTES = 2**22  # of observations, from each device
_CHUNK_RUNS = 2**17
_TOO_LARGE = "one run", "use fewer walkers, or record less"


def mesh_of(devices: Sequence[Any] | None) -> Mesh:
    devices = jax.devices(guards.default_device().platform) if devices is None else devices
    if not (
        isinstance(devices, Sequence)
        and all(isinstance(device, jax.Device) for device in devices)
        and 0 < len(devices) == len(set(devices))
    ):
        raise ValueError("devices must be a list of different devices, such as jax.devices()[:2]")
    processes = {device.process_index for device in devices}
    if processes != {jax.process_index()} and len(processes) != jax.process_count():
        raise ValueError("devices must be this process's own, or include some of every process")
    return Mesh(np.array(devices), ("runs",))


def full_batch(outline: Outline, walkers: int, mesh: Mesh) -> int:
    """How many runs keep one device busy: a power of two. On a CPU they also fit in it."""
    if not on_cpu():
        return (
            1 << max(1, int(_SHARE_CARRIED * _room(mesh) / outline.carried_bytes)).bit_length() - 1
        )
    needed = _WORKING_COPIES * outline.widest_bytes
    guards.require_memory(needed, *_TOO_LARGE)
    filling = _FEWEST_WALKERS_AT_ONCE // walkers if walkers else 1
    busy = max(_CACHED_BYTES // outline.carried_bytes, filling)
    return 1 << max(1, min(busy, _room(mesh) // needed)).bit_length() - 1


def _room(mesh: Mesh) -> int:
    """For one call. Processes must agree on the batch, so several cannot ask their own devices."""
    return 2**32 if mesh.is_multi_process else guards.memory_limit() // 3


class Chunk(NamedTuple):
    observations: Any
    faults: np.ndarray


class Runner:
    """Observations of any range of runs, on the host of every process. Making one compiles."""

    def __init__(
        self,
        measurement: Measurement | Together,
        outline: Outline,
        mesh: Mesh,
        runs: int | None,
        chunk: int | None,
        threads: int = 1,
    ) -> None:
        batch = full_batch(outline, measurement.walkers, mesh)
        if runs is not None:
            batch = min(batch, 1 << (-(-runs // (mesh.size * threads)) - 1).bit_length())
        if chunk is not None:
            batch = min(batch, max(1, chunk // mesh.size))
        held = min(_CHUNK_RUNS, _CHUNK_BYTES // outline.observed_bytes)
        # Narrowed first: processes compare a double with its own narrowed copy, and disagree.
        narrowed = jax.tree.map(_as_jax_holds_it, measurement)
        placed = jax.device_put(narrowed, NamedSharding(mesh, PartitionSpec()))
        numbers = np.uint32(0), np.uint32(0), np.int32(0)

        def lower(batch: int) -> jax.stages.Lowered:
            slots = max(1, held // batch)
            return run_batches.lower(placed, *numbers, mesh=mesh, batch=batch, slots=slots)

        batch, program = largest_fitting(lower, batch, _room(mesh) // threads, *_TOO_LARGE)
        self._stride = batch * mesh.size  # runs in one batch on every device
        self.round = self._stride * threads
        self.most = min(max(1, held // batch) * self.round, chunk or 2**63)
        self._call, self._double = functools.partial(program, placed), jax.enable_x64.value
        # Several processes must make their calls and their broadcasts in one order.
        self._ahead = not (on_cpu() or mesh.is_multi_process)

    def chunks(self, first: int, end: int, size: Callable[[], int]) -> Iterator[Chunk]:
        """Of the runs in that range. `size` is asked for each, and is at most `most`."""

        def sent(first: int) -> Iterator[Callable[[], Chunk]]:
            while count := min(size(), end - first):
                yield self._send(first, count)
                first += count

        return received(sent(first), self._ahead)

    def _send(self, first: int, count: int) -> Callable[[], Chunk]:
        each, end = -(-count // self.round) * self._stride, first + count
        # In other threads, so that Ctrl-C need not wait for a long run to end.
        workers = ThreadPoolExecutor(self.round // self._stride)
        parts = [
            workers.submit(self._compute, k, min(each, end - k)) for k in range(first, end, each)
        ]
        workers.shutdown(wait=False)
        return lambda: jax.tree.map(
            lambda *x: np.concatenate(x), *(part.result() for part in parts)
        )

    def _compute(self, first: int, count: int) -> Chunk:
        (high, low), rounds = divmod(first, 2**32), -(-count // self._stride)

        def listed(filled: np.ndarray) -> np.ndarray:
            return filled.reshape(len(filled) * self._stride, *filled.shape[2:])[:count]

        with jax.enable_x64(self._double):
            filled = self._call(np.uint32(low), np.uint32(high), np.int32(rounds))
            return Chunk(*jax.tree.map(listed, jax.device_get(filled)))


def _as_jax_holds_it(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray | np.generic | float | int):
        return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))
    return leaf


@functools.partial(jax.jit, static_argnames=("mesh", "batch", "slots"))
def run_batches(
    measurement: Any, low: Array, high: Array, rounds: Array, *, mesh: Mesh, batch: int, slots: int
) -> Any:
    """Arrays of shape (slots, devices × batch, ...) whose first `rounds` rows are filled."""

    def on_device(measurement: Any, low: Array, high: Array, rounds: Array) -> Any:
        def fill(slot: Array, buffers: Any) -> Any:
            first = (slot * mesh.size + lax.axis_index("runs")) * batch
            lows = low + first.astype(jnp.uint32) + jnp.arange(batch, dtype=jnp.uint32)
            highs = jnp.where(lows < low, high + 1, high)
            found = jax.vmap(measure, (None, 0, 0))(measurement, lows, highs)
            put = functools.partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
            return jax.tree.map(put, buffers, found)

        shapes = measure.eval_shape(measurement, low, high)
        blank = jax.tree.map(lambda x: jnp.zeros((slots, batch, *x.shape), x.dtype), shapes)
        return lax.fori_loop(np.int32(0), rounds, fill, blank)

    whole, split = PartitionSpec(), PartitionSpec(None, "runs")
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=whole, out_specs=split, check_vma=False)
    filled = sharded(measurement, low, high, rounds)
    if mesh.is_multi_process:
        return lax.with_sharding_constraint(filled, NamedSharding(mesh, whole))
    return filled


def leads(mesh: Mesh) -> bool:
    """Whether this process is the one that keeps time, shows progress and touches files."""
    return not mesh.is_multi_process or jax.process_index() == 0


def from_leader(mesh: Mesh, action: Callable[[], bytes]) -> bytes:
    """Do something in the leading process alone. All get its bytes, or its file error."""
    if not mesh.is_multi_process:
        return action()
    message, failed = b"", False
    if leads(mesh):
        try:
            message = action()
        except OSError as error:
            message = json.dumps([error.errno, error.strerror, error.filename]).encode()
            failed = True
    heading = np.array([len(message), failed], np.int32)
    length, failed = multihost_utils.broadcast_one_to_all(heading)
    padded = message.ljust(1 << max(int(length), 64).bit_length())  # few shapes to compile
    message = multihost_utils.broadcast_one_to_all(np.frombuffer(padded, np.uint8))
    message = np.asarray(message, np.uint8)[:length].tobytes()
    if failed:
        raise OSError(*json.loads(message))
    return message
