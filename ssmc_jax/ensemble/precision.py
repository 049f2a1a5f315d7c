"""Warnings that single precision loses the differences between a space's energies."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.backends import layout_of
from ssmc_jax.core.errors import warn
from ssmc_jax.core.pytrees import is_traced
from ssmc_jax.core.randomness import Stream
from ssmc_jax.kernels.base import Start
from ssmc_jax.spaces import Shift, Sites, Space, blurs, is_blurred, small_step

_PROBES = 32
_ADVICE = 'turn on x64, with jax.config.update("jax_enable_x64", True)'


def warn_if_blurred(space: Space, start: Start) -> None:
    if jax.enable_x64.value:
        return
    if _seems_blurred(space, start) if (known := is_blurred(space)) is None else known:
        warn(
            "this space's energies are so large beside their differences that single precision "
            f"rounds those away, and the law with them: {_ADVICE}",
            RuntimeWarning,
        )


def warn_if_reported_blurred(shift: Shift | None) -> None:
    if shift is not None and shift.blurs and not jax.enable_x64.value:
        warn(
            "the law is right, but the energies given to your code are so large that single "
            f"precision rounds their differences away: take the constant out, or {_ADVICE}",
            RuntimeWarning,
        )


def _seems_blurred(space: Space, start: Start) -> bool:
    """Of an energy that is code, judged by one move from each of a few sites."""
    kind = type(space)
    if is_traced(space, start) or kind.neighbour is Space.neighbour:
        return False
    sites = None
    if start.sites is not None:
        sites = start.sites if start.runs is None else start.of_run(np.int32(0)).sites
    elif kind.random_site is Space.random_site:
        return False
    if is_traced(probed := _probe(space, sites)):
        return False
    before, after = np.asarray(probed, np.float64)
    if not np.isfinite([before, after]).all():
        return False
    step = small_step(after - before)
    return blurs(np.median(np.abs(before)), step if step < np.inf else 8.0)


@jax.jit
def _probe(space: Space, sites: Sites) -> Array:
    stream, layout = Stream(jnp.uint32(1), jnp.uint32(2)), layout_of(space)
    before = layout.draw(stream, _PROBES) if sites is None else layout.encode(sites)
    energies = layout.energies(before)
    after = layout.jump_all(stream.fold(1), before, energies)[1]
    return jnp.stack([energies, after])
