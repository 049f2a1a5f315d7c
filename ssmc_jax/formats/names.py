"""The names of formats and files, and how a file's text is shown in a message."""

import os
from typing import IO, Any

from ssmc_jax.core.errors import InputError, printable

FORMATS = ("cnf", "wcnf", "wcnf-legacy", "gset", "qubo", "mqlib", "orlib")

File = str | os.PathLike[str] | IO[Any]

_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_LONGEST_QUOTE = 30


def checked_format(format: str) -> str:
    if (name := str(format).lower()) not in FORMATS:
        raise InputError(f"unknown format {format!r}: choose from {', '.join(FORMATS)}")
    return name


def suffixes(name: str) -> tuple[str, str]:
    """The format's and the compression's suffix: "a.CNF.gz" gives ("cnf", "gz")."""
    stem, last = os.path.splitext(name.lower())
    if last in _COMPRESSED_SUFFIXES:
        return os.path.splitext(stem)[1][1:], last[1:]
    return last[1:], ""


def display_name(file: File) -> str:
    """The file's name on one line, without control characters."""
    name = file if isinstance(file, str | bytes | os.PathLike) else getattr(file, "name", None)
    if not isinstance(name, str | bytes | os.PathLike):
        return "<stream>"
    return "<stdin>" if file == "-" else printable(os.fsdecode(name))


def quoted(token: bytes) -> str:
    text = token[: 4 * _LONGEST_QUOTE].decode(errors="backslashreplace")
    return f"'{printable(text[:_LONGEST_QUOTE])}{'...' * (len(text) > _LONGEST_QUOTE)}'"


def located(name: str, line: int | None, cause: str) -> str:
    return f"{name}: {cause}" if line is None else f"{name}: line {line}: {cause}"
