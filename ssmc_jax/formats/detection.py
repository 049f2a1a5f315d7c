"""Tells a file's format from its first lines. Its name only settles what they leave open."""

import re

from ssmc_jax.formats.names import quoted, suffixes
from ssmc_jax.formats.text import Line, Text

_LINES_SEEN = 100
_NUMBER_START = re.compile(rb"[-+.\d]")
_HEADERS = "'p cnf', 'p wcnf', 'p qubo'"


def detect(text: Text) -> str:
    lines = text.peek(_LINES_SEEN)
    suffix = suffixes(text.name)[0]
    if not lines:
        if not text.has_comments and suffix != "wcnf":
            text.refuse(None, "the file is empty")
        return "wcnf"  # the one format that needs no header
    first = lines[0]
    if first.fields[0] == b"p":
        if first.fields[1:2] not in ([b"cnf"], [b"wcnf"], [b"qubo"]):
            found = quoted(b" ".join(first.fields[:2]))
            text.refuse(first.number, f"unknown header {found}: expected one of {_HEADERS}")
        return first.fields[1].decode()
    if any(line.fields[0] == b"h" for line in lines):
        return "wcnf"
    if not _NUMBER_START.match(first.fields[0]):
        text.refuse(
            first.number,
            f"{quoted(first.fields[0])} starts no known format: expected {_HEADERS}, "
            "a weighted clause or 'VERTICES EDGES'; a comment starts with 'c' or '#'",
        )
    return _detect_numbers(text, lines, suffix)


def _detect_numbers(text: Text, lines: list[Line], suffix: str) -> str:
    first, rest = lines[0], lines[1:]
    closed = [line.last == b"0" for line in lines]
    if suffix == "wcnf" and closed[-1]:
        return "wcnf"
    if len(first.fields) == 2 and not first.last.startswith(b"-"):
        if not closed[0]:
            return "gset"
        if not rest:
            doubt = "read as a graph without edges; for an empty soft clause, use --format wcnf"
            text.warn(first.number, doubt)
            return "gset"
    if len(first.fields) == 1 and rest and len(rest[0].fields) == 2 and not closed[1]:
        text.refuse(first.number, "this looks like an OR-Library QUBO: if so, use --format orlib")
    if suffix == "cnf":
        cause = "there is no 'p cnf' line: add one, or use --format cnf or --format wcnf"
        text.refuse(first.number, cause)
    if 2 * sum(closed) < len(lines) and suffix != "wcnf":
        text.refuse(
            first.number,
            "cannot tell the format: an edge list starts with the line 'VERTICES EDGES' and "
            "a clause ends with 0; or name it with --format",
        )
    return "wcnf"
