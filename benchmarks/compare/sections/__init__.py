"""One module for each kind of measurement.

Its docstring is its title and method on the page. It has `measure(setting)`, which yields rows;
`tables(rows)`, which reads them; and perhaps a `PLOT` and a `summary(rows)`.
"""

from importlib import import_module

_NAMES = (
    "updates",
    "cuts",
    "quality",
    "glasses",
    "maxsat",
    "field",
    "unseen",
    "step",
    "start",
    "scale",
    "memory",
)

SECTIONS = {name: import_module(f"{__name__}.{name}") for name in _NAMES}
