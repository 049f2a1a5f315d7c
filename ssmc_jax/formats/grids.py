"""Plain rows of cells as arrays, and labels that are told apart without becoming objects."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssmc_jax.formats import decimals
from ssmc_jax.formats.tokens import Tokens
from ssmc_jax.problems.weights import Weights

_LONGEST = 64  # bytes of a label that is held as words
_ODD_BLANK = re.compile(r"[^\S \t\n]")
_ODD_BYTES = bytes([0, 11, 12, *range(28, 32)])
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Grid(NamedTuple):
    """Cell `[row, column]` is `text[starts : ends]`, and none is empty."""

    lines: np.ndarray
    text: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    @staticmethod
    def of(first_line: int, block: str, separator: str) -> "Grid | None":
        """None unless every line has as many cells. No separator stands for any blanks."""
        data = block.encode()
        if len(data.translate(None, _ODD_BYTES)) < len(data) or (
            not block.isascii() and _ODD_BLANK.search(block)
        ):
            return None
        text = np.frombuffer(b"\n" + data + bytes(_LONGEST), np.uint8)
        blank, newline = (text == ord(" ")) | (text == ord("\t")), text == ord("\n")
        between = (newline | (text == ord(separator) if separator else blank))[: len(data) + 1]
        edges = np.flatnonzero(between[1:] != between[:-1]) + 1
        starts, ends, breaks = edges[::2], edges[1::2], np.flatnonzero(newline)[1:]
        widths = np.diff(np.searchsorted(starts, breaks), prepend=0)
        if not len(starts) or widths.min() != widths.max():
            return None
        if separator and np.count_nonzero(between) != len(starts) + 1:
            return None
        quoted = (text[starts] == ord('"')) & (text[ends - 1] == ord('"')) & (ends - starts > 2)
        starts, ends = starts + quoted, ends - quoted
        if data.count(b'"') != 2 * quoted.sum() or blank[starts].any() or blank[ends - 1].any():
            return None
        shape = len(breaks), -1
        lines = first_line + np.arange(len(breaks))
        return Grid(lines, text, starts.reshape(shape), ends.reshape(shape))

    def cells(self) -> list[list[str]]:
        data, spans = self.text.tobytes(), np.stack([self.starts, self.ends], axis=-1).tolist()
        return [[data[start:end].decode() for start, end in row] for row in spans]

    def numbers(self, column: int) -> Weights | None:
        """None unless all are plain."""
        starts, ends = self.starts[:, column], self.ends[:, column]
        if (ends - starts).max() > _LONGEST:
            return None
        padded = self._padded(starts, ends, int((ends - starts).max()) + 1)
        tokens = Tokens("", 0, np.where(padded == 0, np.uint8(ord(" ")), padded).tobytes())
        try:
            return tokens.exact(np.arange(len(starts))) if len(tokens) == len(starts) else None
        except decimals.BadNumberError:
            return None

    def words(self, columns: list[int]) -> np.ndarray | None:
        """The cells of these columns, row by row, for `Spellings`. None if one is too long."""
        starts, ends = self.starts[:, columns].ravel(), self.ends[:, columns].ravel()
        if (longest := int((ends - starts).max())) > _LONGEST:
            return None
        return self._padded(starts, ends, -(-longest // 8) * 8).view(np.uint64)

    def _padded(self, starts: np.ndarray, ends: np.ndarray, width: int) -> np.ndarray:
        windows = np.lib.stride_tricks.sliding_window_view(self.text, width)
        padded: np.ndarray = windows[starts] * (np.arange(width) < (ends - starts)[:, None])
        return padded


class Spellings:
    """Collects labels as rows of words. A long one stands as its number, after a byte of 255."""

    def __init__(self) -> None:
        self.parts = [np.zeros((0, 1), np.uint64)]
        self._long: dict[str, int] = {}

    def add(self, cells: Sequence[str]) -> None:
        def short(cell: str) -> bytes:
            if len(data := cell.encode()) <= _LONGEST and "\0" not in cell:
                return data
            return b"\xff%d" % self._long.setdefault(cell, len(self._long))

        spelled = np.array(list(map(short, cells)))
        spelled = spelled.astype(f"S{-(-spelled.itemsize // 8) * 8}")
        self.parts.append(spelled.view(np.uint64).reshape(len(cells), -1))

    def numbered(self) -> tuple[np.ndarray, list[str]]:
        """Each label's place among the distinct ones, and those."""
        width = max(part.shape[1] for part in self.parts)
        words = np.concatenate([np.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in self.parts])
        keys, texts = words[:, 0], words.view(f"S{8 * width}").ravel()
        for column in words.T[1:]:
            keys = (keys ^ keys >> np.uint64(29)) * _MIXER + column
        distinct, places = np.unique(keys, return_inverse=True)
        examples = np.empty(len(distinct), np.int64)
        examples[places] = np.arange(len(places))
        if width > 1 and (words[examples][places] != words).any():  # two have one key
            _, examples, places = np.unique(texts, return_index=True, return_inverse=True)
        long = list(self._long)
        found = texts[examples].tolist()
        return places, [long[int(x[1:])] if x[0] == 255 else x.decode() for x in found]
