"""Single-threaded peers on Ising problems, as they run inside their worker processes.

Each is charged for its sampling alone: not for imports, compiling or converting the model.
Its `effort` is the number of sweeps in a read, or for tabu search the milliseconds.
"""

import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.compare.instances import problem_of
from ssmc_jax.problems import IsingForm

_SCALAR_WALKERS = 8
_SCALAR_BETAS = 1.5, 20.0  # in units of one flip's typical change


class Reads(NamedTuple):
    energies: list[float]
    seconds: float
    updates: int


_Sampler = Callable[[int, int, int], Reads]  # of the effort, the number of reads and a seed


def _model(form: IsingForm) -> Any:
    import dimod

    couplings = form.first, form.second, form.couplings
    return dimod.BQM.from_numpy_vectors(form.fields, couplings, form.offset, "SPIN")


def _simulated_annealing(form: IsingForm) -> _Sampler:
    from dwave.samplers import SimulatedAnnealingSampler

    sample = functools.partial(SimulatedAnnealingSampler().sample, _model(form))
    betas = sample(num_sweeps=2).info["beta_range"]  # its own default, which is slow to find

    def reads(sweeps: int, count: int, seed: int) -> Reads:
        found = sample(beta_range=betas, num_sweeps=sweeps, num_reads=count, seed=seed)
        seconds = found.info["timing"]["sampling_ns"] / 1e9
        return Reads(found.record.energy.tolist(), seconds, count * sweeps * len(form.fields))

    return reads


def _tabu(form: IsingForm) -> _Sampler:
    from dwave.samplers import TabuSampler

    sample = functools.partial(TabuSampler().sample, _model(form))

    def reads(milliseconds: int, count: int, seed: int) -> Reads:
        found = sample(timeout=milliseconds, num_reads=count, seed=seed)
        return Reads(found.record.energy.tolist(), count * milliseconds / 1000, 0)

    return reads


def _openjij(form: IsingForm) -> _Sampler:
    import openjij

    pairs = zip(form.first.tolist(), form.second.tolist(), strict=True)
    couplings = dict(zip(pairs, form.couplings.tolist(), strict=True))
    fields = dict(enumerate(form.fields.tolist()))
    model = openjij.BinaryQuadraticModel(fields, couplings, form.offset, "SPIN", sparse=True)

    def reads(sweeps: int, count: int, seed: int) -> Reads:
        found = openjij.SASampler().sample(model, num_sweeps=sweeps, num_reads=count, seed=seed)
        seconds = float(found.info["list_exec_times"].sum()) / 1e6
        return Reads(found.record.energy.tolist(), seconds, count * sweeps * len(form.fields))

    return reads


def _scalar_ssmc(form: IsingForm) -> _Sampler:
    from benchmarks.compare import scalar

    tables, variables = scalar.neighbour_lists(form), len(form.fields)
    change = 2 * np.sqrt(2 * form.couplings @ form.couplings + form.fields @ form.fields)
    change /= np.sqrt(variables)
    scalar.sweep_anneal(*tables, np.ones(1), _SCALAR_WALKERS, 0)

    def reads(sweeps: int, count: int, seed: int) -> Reads:
        betas = np.geomspace(*_SCALAR_BETAS, sweeps) / change
        seeds = np.random.default_rng(seed).integers(2**31, size=count)
        began = time.perf_counter()
        found = [scalar.sweep_anneal(*tables, betas, _SCALAR_WALKERS, each) for each in seeds]
        seconds, updates = time.perf_counter() - began, count * sweeps * variables * _SCALAR_WALKERS
        return Reads([energy + form.offset for _, energy in found], seconds, updates)

    return reads


ANNEALERS = {
    "D-Wave SA": _simulated_annealing,
    "D-Wave tabu": _tabu,
    "OpenJij SA": _openjij,
    "Numba SSMC": _scalar_ssmc,
}


@functools.lru_cache(maxsize=1)
def _sampler(name: str, path: Path) -> _Sampler:
    return ANNEALERS[name](problem_of(path).ising())


def sample(name: str, path: Path, effort: int, count: int, seed: int) -> Reads:
    return _sampler(name, path)(effort, count, seed)
