"""One step of one population. Pass a kernel, or its name, to `ssmc.simulate`."""

from typing import Any

from ssmc_jax.kernels.base import Kernel, Population, StepInfo
from ssmc_jax.kernels.birth_death import BirthDeath
from ssmc_jax.kernels.fleming_viot import FlemingViot
from ssmc_jax.kernels.step import Step
from ssmc_jax.kernels.sweep import Sweep

__all__ = ["BirthDeath", "FlemingViot", "Kernel", "Population", "Step", "StepInfo", "Sweep"]

_BY_NAME: dict[str, Any] = {
    "step": Step,
    "sweep": Sweep,
    "birth-death": BirthDeath,
    "fleming-viot": FlemingViot,
}


def resolve(kernel: Kernel | str, dt: Any) -> Kernel:
    """The kernel that a name and a time step stand for."""
    if isinstance(kernel, Kernel):
        if dt is not None:
            raise ValueError("give dt to the kernel itself, as in kernels.Step(dt=0.01)")
        return kernel
    if kernel not in _BY_NAME:
        raise ValueError(f"unknown kernel {kernel!r}; choose from {', '.join(_BY_NAME)}")
    if dt is None:
        return _BY_NAME[kernel]()
    if "dt" not in _BY_NAME[kernel].__dataclass_fields__:
        raise ValueError(f"the {kernel} kernel has no time step: leave dt out")
    return _BY_NAME[kernel](dt=dt)
