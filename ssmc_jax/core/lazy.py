"""Public names that load on first use, so that the command line answers before JAX is imported."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_names(package: str, homes: dict[str, str]) -> tuple[list[str], Callable[[str], Any]]:
    """A package's names and its `__getattr__`, from the names in each module. "" has submodules."""
    home_of = {name: home for home, names in homes.items() for name in names.split()}

    def load(name: str) -> Any:
        if name not in home_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f"{package}.{home_of[name] or name}")
        found = getattr(module, name) if home_of[name] else module
        setattr(sys.modules[package], name, found)
        return found

    return sorted(home_of), load
