"""NumPy's, SciPy's and Matrix Market's files. Sizes are checked first, and nothing is unpickled."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any

import numpy as np

from ssmc_jax.core.errors import InputError
from ssmc_jax.formats.names import EITHER_TABLE, Reading, quoted
from ssmc_jax.formats.stream import check_unpacked
from ssmc_jax.formats.tables import of_matrix
from ssmc_jax.formats.text import in_ascii
from ssmc_jax.problems import limits, maxcut
from ssmc_jax.problems.quadratic import Pairs, QuadraticProblem, is_symmetric
from ssmc_jax.problems.weights import from_numbers

_BANNER = re.compile(rb"\s*%*MatrixMarket\s+(\w+)\s+(\w+)\s+(\w+)\s+([\w-]+)", re.IGNORECASE)
_BLANK, _SIGN, _POINT, _POWER, _OTHER = range(5)
_KINDS_OF_BYTES = np.full(256, _OTHER)
_KINDS_OF_BYTES[list(b" \n+-.e")] = _BLANK, _BLANK, _SIGN, _SIGN, _POINT, _POWER
# Which mark may come next after which, without digits between them and with.
_MAY_FOLLOW = np.zeros((5, 5, 2), bool)
_MAY_FOLLOW[[_BLANK, _BLANK, _SIGN, _POINT, _POINT], [_BLANK, _POINT, _POINT, _BLANK, _POWER]] = (
    True
)
_MAY_FOLLOW[[_BLANK, _POWER], _SIGN, 0] = True
_MAY_FOLLOW[[_BLANK, _SIGN, _SIGN, _POWER], [_POWER, _BLANK, _POWER, _BLANK], 1] = True


@contextmanager
def by_a_library(reading: Reading, what: str) -> Iterator[None]:
    """Whatever another package's reader raises on a damaged file becomes our own error."""
    with reading.at(None), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except (InputError, ImportError):
            raise
        except Exception as error:
            raise InputError(f"this is a damaged {what}: {str(error)[:120]}") from None


def read_npy(reading: Reading, chunks: Iterator[bytes], format: str | None) -> QuadraticProblem:
    with by_a_library(reading, ".npy file"):
        _checked_header(io.BytesIO(first := next(chunks) + next(chunks, b"")), math.inf)
    data = b"".join([first, *chunks])
    with by_a_library(reading, ".npy file"):
        _checked_header(io.BytesIO(data), len(data))
        array = np.load(io.BytesIO(data), allow_pickle=False)
    return _of_array(reading, array, format)


def read_npz(reading: Reading, chunks: Iterator[bytes], format: str | None) -> QuadraticProblem:
    from scipy import sparse

    data = b"".join(chunks)
    with by_a_library(reading, ".npz file"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        check_unpacked(sum(member.file_size for member in members), len(data))
        shapes = {x.filename[:-4]: _checked_header(archive.open(x), x.file_size) for x in members}
        arrays = np.load(io.BytesIO(data), allow_pickle=False)
        if {"format", "shape", "data"} <= shapes.keys():
            limits.check_size(int(max(arrays["shape"])), 0)
            matrix = sparse.load_npz(io.BytesIO(data))
            if hasattr(matrix, "check_format"):
                matrix.check_format(full_check=True)
            matrix = matrix.tocoo()
        elif len(shapes) == 1:
            matrix = arrays[min(shapes)]
        else:
            names = quoted(", ".join(shapes).encode(errors="replace"))
            raise InputError(f"it holds {len(shapes)} arrays, {names}: save the matrix alone")
    return _of_array(reading, matrix, format)


def _checked_header(file: IO[bytes], size: float) -> tuple[int, ...]:
    is_first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise InputError("the array holds pickled objects, which are never loaded: save numbers")
    limits.check_size(0, math.prod(shape))
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise InputError("the array is truncated: save or download it again")
    return shape


def read_matrix_market(
    reading: Reading, blocks: Iterator[tuple[int, bytes]], format: str | None
) -> QuadraticProblem:
    from scipy.io import mmread

    first = in_ascii(next(blocks)[1]).replace(b"\x1f", b" ")
    if not (banner := _BANNER.match(first)) or banner[1].lower() != b"matrix":
        reading.refuse(1, "expected '%%MatrixMarket matrix LAYOUT FIELD SYMMETRY'")
    layout, field, symmetry = (word.lower() for word in banner.groups()[1:])
    if field not in (b"real", b"double", b"integer", b"unsigned-integer", b"pattern"):
        reading.refuse(1, f"the entries are {quoted(field)}: weights must be real numbers")
    parts = [
        _numbers_alone(reading, 1, b"\n" * banner[0].count(b"\n") + b"%" + first[banner.end() :])
    ]
    sizes = _checked_sizes(reading, parts[0]) if parts[0].strip() else []
    parts += [_numbers_alone(reading, line, in_ascii(block)) for line, block in blocks]
    body = b"".join(parts).lstrip()
    sizes = sizes or _checked_sizes(reading, body)
    # SciPy allocates what the header says, and skips what follows the fields that it expects.
    triangle = sizes[0] * (sizes[0] + (-1 if symmetry == b"skew-symmetric" else 1)) // 2
    listed = sizes[0] * sizes[1] if symmetry == b"general" else triangle
    wanted = len(sizes) + (listed if len(sizes) == 2 else sizes[2] * (3 - (field == b"pattern")))
    blank = np.frombuffer(body, np.uint8) <= ord(" ")
    if (found := np.count_nonzero(blank[1:] & ~blank[:-1])) != wanted:
        reading.refuse(None, f"the header calls for {wanted} numbers, but there are {found}")
    field = b"real" if field != b"pattern" and (b"." in body or b"e" in body) else field
    header = b" ".join([b"%%MatrixMarket matrix", layout, field, symmetry])
    with by_a_library(reading, "Matrix Market file"):
        matrix = mmread(io.BytesIO(header + b"\n" + body))
    return _of_array(reading, matrix, "adjacency" if format == "edges" else format, is_market=True)


def _numbers_alone(reading: Reading, line: int, block: bytes) -> bytes:
    """Without comments. SciPy would take the beginning of a bad number for all of it."""
    block = re.sub(rb"[%#].*", b"", block) if b"%" in block or b"#" in block else block
    block = block.translate(bytes.maketrans(b"\t\x1a\x1fE", b"   e"))
    if not block.translate(None, b"0123456789 \n"):
        return block
    text = np.frombuffer(b"\n" + block, np.uint8)
    places = np.flatnonzero(text - np.uint8(ord("0")) > 9)
    kinds, digits = _KINDS_OF_BYTES[text[places]], np.diff(places) > 1
    if not (sound := _MAY_FOLLOW[kinds[:-1], kinds[1:], digits.view(np.int8)]).all():
        start = block.rfind(b"\n", 0, places[1 + sound.argmin()] - 1) + 1
        shown = quoted(block[start:].partition(b"\n")[0])
        reading.refuse(line + block.count(b"\n", 0, start), f"{shown} is not a line of numbers")
    return block.replace(b" +", b" ").replace(b"\n+", b"\n")


def _checked_sizes(reading: Reading, body: bytes) -> list[int]:
    fields = body.lstrip()[:200].partition(b"\n")[0].split()
    if len(fields) not in (2, 3) or not all(map(bytes.isdigit, fields)):
        reading.refuse(None, "expected the line 'ROWS COLUMNS [ENTRIES]' after the comments")
    rows, columns, *entries = sizes = list(map(int, fields))
    if rows != columns or not rows:
        reading.refuse(None, f"the matrix is not square, or is empty: it is {rows} by {columns}")
    with reading.at(None):
        limits.check_size(rows, entries[0] if entries else rows * columns)
    return sizes


def _of_array(
    reading: Reading, matrix: Any, format: str | None, is_market: bool = False
) -> QuadraticProblem:
    if matrix.dtype.kind not in "biuf" or matrix.ndim != 2:
        reading.refuse(
            None,
            f"expected a matrix of real numbers, not {matrix.ndim} axes of {matrix.dtype.name}",
        )
    size, is_dense = matrix.shape[0], isinstance(matrix, np.ndarray)
    is_list = is_dense and matrix.shape[1] in (2, 3)
    if is_list and (format == "edges" or (format is None and size != matrix.shape[1])):
        return _of_edges(reading, matrix)
    if size != matrix.shape[1]:
        reading.refuse(None, f"the matrix is not square: its shape is {matrix.shape}")
    rows, columns = np.nonzero(matrix) if is_dense else (matrix.row, matrix.col)
    with reading.at(None):
        entries = Pairs(
            rows, columns, from_numbers(matrix[rows, columns] if is_dense else matrix.data)
        )
    is_hollow = not entries.weights.signs()[rows == columns].any()
    if format is None and is_market and is_hollow and is_symmetric(size, entries):
        format = "adjacency"
    if format not in ("adjacency", "matrix", "ising"):
        reading.refuse(None, f"this is a square matrix: {EITHER_TABLE}")
    problem = of_matrix(reading, format, size, entries, lowest=int(is_market))
    return replace(problem, format=format)


def _of_edges(reading: Reading, rows: np.ndarray) -> QuadraticProblem:
    ends = rows[:, :2].astype(np.float64 if rows.dtype.kind == "f" else rows.dtype)
    if (
        not (np.abs(ends) < 2**63).all()
        or (np.round(ends.astype(float)) != ends.astype(float)).any()
    ):
        reading.refuse(None, "the matrix is not square, and its rows are no edges of whole numbers")
    if (ends[:, 0] == ends[:, 1]).any():
        reading.warn(None, "a loop is never cut")
    with reading.at(None):
        weights = rows[:, 2] if rows.shape[1] == 3 else np.ones(len(rows), int)
        return replace(maxcut(ends.astype(np.int64), weights), format="edges")
