"""Four chips that can be compiled for, but not run."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ssmc_jax.backends import platforms

_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
}
BYTES_A_SECOND = _A100["memory_bandwidth"]


class Call(NamedTuple):
    """A function and its arguments. With several chips, it is given their `mesh` too."""

    function: Callable[..., Any]
    arguments: tuple
    chips: int = 1

    def flat(self, mesh: Mesh) -> tuple[Any, list[Any]]:
        leaves, structure = jax.tree.flatten(self.arguments)
        function = functools.partial(self.function, mesh=mesh) if self.chips > 1 else self.function

        def program(*leaves: Any) -> list[Any]:
            return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

        return jax.jit(program), leaves


@contextmanager
def branches_of(platform: str) -> Iterator[None]:
    """Inside, the package traces and sizes its programs as it would on a "gpu" or a "tpu"."""
    jax.clear_caches()
    with mock.patch.object(platforms, "platform", lambda: platform):
        yield
    jax.clear_caches()


@functools.cache
def devices_of(platform: str) -> list[Any]:
    jax.devices()  # registers the plug-ins
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    from jax._src import xla_bridge

    facts = " ".join(f"{name}: {value}" for name, value in _A100.items())
    card = f"gpu_device_info {{ {facts} cuda_compute_capability {{ major: 8 }} }}"
    card += ' platform_name: "CUDA" device_description_str: "A100"'
    four = xla_bridge._topology_factories["cuda"]("a100", target_config=card, topology="1x1x4")
    return list(four._make_compile_only_devices())


def lowered(call: Call, platform: str) -> jax.stages.Lowered:
    mesh = Mesh(np.array(devices_of(platform)[: call.chips]), ("runs",))
    program, leaves = call.flat(mesh)
    everywhere = NamedSharding(mesh, PartitionSpec())

    def placed(like: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            like.shape, like.dtype, sharding=everywhere, weak_type=like.weak_type
        )

    return program.lower(*map(placed, jax.eval_shape(lambda *leaves: leaves, *leaves)))
