"""The solver's methods. Each file here is one: its name is the method's, and `MOVE` its class."""

import pkgutil

METHODS = tuple(module.name.replace("_", "-") for module in pkgutil.iter_modules(__path__))
