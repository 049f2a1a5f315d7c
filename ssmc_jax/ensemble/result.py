"""What `simulate` returns."""

from typing import Any

import numpy as np
from jax import Array

from ssmc_jax.ensemble.origins import Centred, Origin
from ssmc_jax.pytrees import Pytree, is_traced


class Result(Pytree):
    """Every field has the runs on its first axis; those of walkers have them on the second."""

    sites: Any
    energies: Array
    best_site: Any
    best_energy: Array
    log_survival: Array  # an estimate of log Σψ at the end
    steps: Array
    deaths: Array
    fault: Array  # 0 for a sound run
    capped: Array  # whether a birth ever found no free slot
    alive: Array | None  # which slots hold a walker, where the population's size changes
    founders: Array | None
    times: Array | None  # when each record was taken
    records: Any
    _origin: Origin | None = None
    _centred: Centred | None = None

    def __repr__(self) -> str:
        shape = getattr(self.energies, "shape", None)
        if is_traced(self) or not hasattr(self.energies, "mean") or np.ndim(self.energies) != 2:
            return f"Result(energies of shape {shape})"
        mean = np.mean(self.energies, where=True if self.alive is None else np.asarray(self.alive))
        runs, slots = self.energies.shape
        return (
            f"Result({runs:,} runs of {slots:,} {'walkers' if self.alive is None else 'slots'}, "
            f"mean final energy {mean:.6g}, best seen {np.min(self.best_energy):.6g}, "
            f"{np.mean(self.steps):,.0f} steps and {np.mean(self.deaths):,.0f} deaths a run)"
        )
