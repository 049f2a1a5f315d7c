"""Substochastic Monte Carlo in JAX.

Names load on first use, so that the command line can answer without importing JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each public name, and the module that holds it. A name that maps to itself is a submodule.
_EXPORTS = {
    "InputError": "errors",
    "InputWarning": "errors",
    "problems": "problems",
    "read": "formats",
    "write": "formats",
}

if TYPE_CHECKING:
    from ssmc_jax import problems as problems
    from ssmc_jax.errors import InputError as InputError
    from ssmc_jax.errors import InputWarning as InputWarning
    from ssmc_jax.formats import read as read
    from ssmc_jax.formats import write as write

__all__ = sorted(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_EXPORTS[name]}")
    globals()[name] = module if _EXPORTS[name] == name else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
