"""Files to problems and back: clauses, graphs, matrices and the models of dimod.

`read` tells the format, compression and encoding from the content. `FORMATS` can be imported
without NumPy, for a command line that must answer at once.
"""

from typing import TYPE_CHECKING

from ssmc_jax.core.lazy import lazy_names

if TYPE_CHECKING:
    from ssmc_jax.formats.answers import read_assignment as read_assignment
    from ssmc_jax.formats.names import FORMATS as FORMATS
    from ssmc_jax.formats.reading import read as read
    from ssmc_jax.formats.writing import write as write

_HOMES = {"names": "FORMATS", "reading": "read", "answers": "read_assignment", "writing": "write"}
__all__, __getattr__ = lazy_names(__name__, _HOMES)
