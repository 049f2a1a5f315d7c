"""One step of one population. Pass a kernel, or its name, to `ssmc.simulate`."""

from ssmc_jax.core.errors import require_choice
from ssmc_jax.core.pytrees import Scalar
from ssmc_jax.kernels.base import Kernel, Population, StepInfo
from ssmc_jax.kernels.birth_death import BirthDeath
from ssmc_jax.kernels.fleming_viot import FlemingViot
from ssmc_jax.kernels.metropolis import Metropolis
from ssmc_jax.kernels.step import Step
from ssmc_jax.kernels.sweep import Sweep

__all__ = ["BirthDeath", "FlemingViot", "Metropolis", "Step", "Sweep"]
__all__ += ["Kernel", "Population", "StepInfo"]

_BY_NAME: dict[str, type] = {
    "step": Step,
    "sweep": Sweep,
    "metropolis": Metropolis,
    "birth-death": BirthDeath,
    "fleming-viot": FlemingViot,
}


def resolve(kernel: Kernel | str, dt: Scalar | None) -> Kernel:
    """The kernel that a name and a time step stand for."""
    if isinstance(kernel, Kernel):
        if dt is not None:
            raise ValueError("give dt to the kernel itself, as in kernels.Step(dt=0.01)")
        return kernel
    require_choice("kernel", kernel, _BY_NAME)
    if dt is None:
        return _BY_NAME[kernel]()
    if not hasattr(_BY_NAME[kernel], "dt"):
        raise ValueError(f"the {kernel} kernel has no time step: leave dt out")
    return _BY_NAME[kernel](dt=dt)
