"""Substochastic Monte Carlo in JAX.

Names load on first use, so that the command line can answer without importing JAX.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from ssmc_jax import forks as _forks  # noqa: F401  it must see every fork

__version__ = "0.1.0"

# Each public name, and the module that holds it. A name that maps to itself is a submodule.
_EXPORTS = {
    "Result": "ensemble.result",
    "Simulation": "ensemble.simulation",
    "check": "ensemble.simulation",
    "init": "ensemble.simulation",
    "simulate": "ensemble.simulation",
    "step": "ensemble.simulation",
    "InputError": "errors",
    "InputWarning": "errors",
    "NotDifferentiableError": "errors",
    "SimulationError": "errors",
    "TooLargeError": "errors",
    "MissingExtraError": "extras",
    "read": "formats",
    "write": "formats",
    "kernels": "kernels",
    "problems": "problems",
    "static": "pytrees",
    "schedules": "schedules",
    "Space": "spaces.base",
    "BitStrings": "spaces.bits",
    "Graph": "spaces.graph",
    "StagedGraph": "spaces.graph",
    "space_of": "spaces.of_problems",
    "stats": "stats",
    "trees": "trees",
    "landscapes": "landscapes",
    "estimators": "estimators",
    "sample": "sampling.streaming",
    "sample_grid": "sampling.grids",
    "read_checkpoint": "sampling.reading",
    "Sample": "sampling.tables",
    "Rows": "sampling.tables",
    "reducers": "reducers",
    "exact": "exact",
    "plots": "plots",
    "SSMCSampler": "interop",
    "expectation": "ensemble.expectations",
    "gradient_estimate": "ensemble.expectations",
    "GradientEstimate": "ensemble.expectations",
    "tune": "tuning",
    "Tuned": "tuning",
    "solve": "solver",
    "Solution": "solver",
    "solver": "solver",
}

if TYPE_CHECKING:
    from ssmc_jax import estimators as estimators
    from ssmc_jax import exact as exact
    from ssmc_jax import kernels as kernels
    from ssmc_jax import landscapes as landscapes
    from ssmc_jax import plots as plots
    from ssmc_jax import problems as problems
    from ssmc_jax import reducers as reducers
    from ssmc_jax import schedules as schedules
    from ssmc_jax import solver as solver
    from ssmc_jax import stats as stats
    from ssmc_jax import trees as trees
    from ssmc_jax.ensemble.expectations import GradientEstimate as GradientEstimate
    from ssmc_jax.ensemble.expectations import expectation as expectation
    from ssmc_jax.ensemble.expectations import gradient_estimate as gradient_estimate
    from ssmc_jax.ensemble.result import Result as Result
    from ssmc_jax.ensemble.simulation import Simulation as Simulation
    from ssmc_jax.ensemble.simulation import check as check
    from ssmc_jax.ensemble.simulation import init as init
    from ssmc_jax.ensemble.simulation import simulate as simulate
    from ssmc_jax.ensemble.simulation import step as step
    from ssmc_jax.errors import InputError as InputError
    from ssmc_jax.errors import InputWarning as InputWarning
    from ssmc_jax.errors import NotDifferentiableError as NotDifferentiableError
    from ssmc_jax.errors import SimulationError as SimulationError
    from ssmc_jax.errors import TooLargeError as TooLargeError
    from ssmc_jax.extras import MissingExtraError as MissingExtraError
    from ssmc_jax.formats import read as read
    from ssmc_jax.formats import write as write
    from ssmc_jax.interop import SSMCSampler as SSMCSampler
    from ssmc_jax.pytrees import static as static
    from ssmc_jax.sampling.grids import sample_grid as sample_grid
    from ssmc_jax.sampling.reading import read_checkpoint as read_checkpoint
    from ssmc_jax.sampling.streaming import sample as sample
    from ssmc_jax.sampling.tables import Rows as Rows
    from ssmc_jax.sampling.tables import Sample as Sample
    from ssmc_jax.solver import Solution as Solution
    from ssmc_jax.solver import solve as solve
    from ssmc_jax.spaces.base import Space as Space
    from ssmc_jax.spaces.bits import BitStrings as BitStrings
    from ssmc_jax.spaces.graph import Graph as Graph
    from ssmc_jax.spaces.graph import StagedGraph as StagedGraph
    from ssmc_jax.spaces.of_problems import space_of as space_of
    from ssmc_jax.tuning import Tuned as Tuned
    from ssmc_jax.tuning import tune as tune

# `import *` and `help` touch every listed name, and must work without the extras.
__all__ = sorted(name for name in _EXPORTS if name != "SSMCSampler" or find_spec("dimod"))


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_EXPORTS[name]}")
    globals()[name] = module if _EXPORTS[name] == name else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
