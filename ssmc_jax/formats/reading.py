"""The one entry point for reading a problem."""

import time
import warnings
from contextlib import closing
from dataclasses import replace

from ssmc_jax.core.errors import InputError, InputWarning
from ssmc_jax.formats import triplets
from ssmc_jax.formats.detection import detect
from ssmc_jax.formats.dimacs import read_dimacs
from ssmc_jax.formats.names import File, checked_format, display_name
from ssmc_jax.formats.stream import line_blocks
from ssmc_jax.formats.text import Text
from ssmc_jax.problems import Problem

_TRIPLET_READERS = {
    "gset": triplets.read_gset,
    "qubo": triplets.read_qbsolv,
    "mqlib": triplets.read_mqlib,
}


def read(source: File, format: str | None = None, *, instance: int | None = None) -> Problem:
    """Read a problem from a path, from "-" for standard input, or from an open file.

    Compression, encoding and format are told from the content, except that "mqlib" and "orlib"
    must be named. `instance`, counted from 1, picks one of the problems in an OR-Library file.
    A file that cannot be used raises `InputError`; a doubtful one gives an `InputWarning`.
    """
    format = None if format is None else checked_format(format)
    if instance is not None and format != "orlib":
        raise InputError("only an OR-Library file has instances to pick from: use --format orlib")
    began = time.perf_counter()
    name = display_name(source)
    with closing(line_blocks(source, name)) as blocks:
        text = Text(name, blocks)
        format = format or detect(text)
        if not text.peek(1) and not text.has_comments:
            text.warn(None, "the file is empty")
        problem: Problem
        if format == "orlib":
            problem = triplets.read_orlib(text, instance)
        elif format in _TRIPLET_READERS:
            problem = _TRIPLET_READERS[format](text)
        else:
            problem = read_dimacs(text, format)
    for doubt in text.warnings:
        warnings.warn(doubt, InputWarning, stacklevel=2)
    return replace(problem, read_seconds=time.perf_counter() - began)
