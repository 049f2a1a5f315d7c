"""Files to problems and back: DIMACS CNF and WCNF, Gset edge lists and three QUBO formats.

`read` tells the format, compression and encoding from the content. `FORMATS` can be imported
without NumPy, for a command line that must answer at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ssmc_jax.formats.names import FORMATS

if TYPE_CHECKING:
    from ssmc_jax.formats.answers import read_assignment
    from ssmc_jax.formats.reading import read
    from ssmc_jax.formats.writing import write

__all__ = ["FORMATS", "read", "read_assignment", "write"]

_MODULES = {"read": "reading", "read_assignment": "answers", "write": "writing"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
