"""Optional dependencies, and the command that installs each."""

from importlib import import_module
from types import ModuleType

_PACKAGES = {"dimod": "dimod", "plot": "matplotlib", "sat": "python-sat", "tune": "optax"}


class MissingExtraError(ImportError):
    """A feature needs a package that is not installed."""


def install_command(extra: str) -> str:
    """Its own package comes first: whoever installed a wheel or a git URL has no clone."""
    return f'pip install {_PACKAGES[extra]}, or pip install ".[{extra}]" in a clone of ssmc-jax'


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        advice = f"from the '{extra}' extra: run {install_command(extra)}"
        raise MissingExtraError(f"this needs {module}, {advice}") from error
