"""Which kind of device a program is being traced for."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from ssmc_jax.core.pytrees import is_traced

_CACHED_WALKERS = 2**13


def on_cpu() -> bool:
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def traced_for(device: Any) -> AbstractContextManager[Any]:
    """Inside, layouts and workarounds are chosen for this device."""
    return nullcontext() if (device.platform == "cpu") == on_cpu() else jax.default_device(device)


def beside(*trees: Any) -> AbstractContextManager[Any]:
    """The same, for the device that these arrays were put on, if any was."""
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return traced_for(next(iter(leaf.devices())))
    return nullcontext()


def batch_size(runs: int, walkers: int, most_walkers: float = float("inf")) -> int:
    """Runs to take at once: on a CPU what its cache holds, and elsewhere `most_walkers`."""
    at_once = _CACHED_WALKERS if on_cpu() else most_walkers
    batches = -(-runs // int(min(runs, max(1, at_once / walkers))))
    return -(-runs // batches)
