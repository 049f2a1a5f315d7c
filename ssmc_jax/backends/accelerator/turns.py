"""A sweep as equal turns, so that its code grows with neither the colours nor the degree.

A turn adds up a block of strips, offers a flip to the variables of one colour whose strips end
there, and then brings some gates up to date.
"""

from typing import NamedTuple

import numpy as np

from ssmc_jax.backends.accelerator.strips import strips_for
from ssmc_jax.core.pytrees import Numbers
from ssmc_jax.problems.terms import offsets, rounded_size

_MOST_SLOTS, _WIDEST = 2**14, 112  # in a turn, whose gathered rows a TPU stores; in a strip
_BLOCKS = np.outer(2 ** np.arange(1, 9), [4, 5, 6, 7]).ravel()[:-3]  # from 8 to 1,024
_PRICE_OF_A_TURN, _PRICE_OF_A_SLOT = 300, 1 / 20  # in offers, estimated for some thousand walkers


class Turn(NamedTuple):
    first_strip: Numbers
    end_strip: Numbers
    first_variable: Numbers
    end_variable: Numbers
    first_gate: Numbers
    end_gate: Numbers


class Cut(NamedTuple):
    """The sizes that the code of a turn has."""

    width: int  # of a strip
    block: int  # strips
    gates: int
    split: bool  # whether a variable may have several strips

    @staticmethod
    def for_size(variables: int, literals: int, gated: bool) -> "Cut":
        width = min(rounded_size(-(-literals // max(variables, 1)), 4), 32)
        block = min(rounded_size(variables // 16 + 1, 8), 128)
        return Cut(width, block, gated * block * width, split=True)

    @staticmethod
    def cheapest(lengths: np.ndarray, colour_starts: np.ndarray, gate_starts: np.ndarray) -> "Cut":
        """For variables with so many slots each."""
        longest = about(max(lengths.max(initial=1), 1))

        def price(cut: Cut) -> float:
            strips = by_colour[cut.width]
            each = 1 + _PRICE_OF_A_SLOT * cut.width + cut.split * (1 + cut.block / 128)
            return about((-(-strips // cut.block)).sum()) * (_PRICE_OF_A_TURN + cut.block * each)

        gates = np.diff(gate_starts)
        at_once = min(about(int(np.ceil(2 * gates.mean()))), _MOST_SLOTS) if gates.any() else 0
        widths = {min(longest, most) for most in (4, 8, 16, 32, 64, _WIDEST)}
        by_colour = {x: np.diff(offsets(strips_for(lengths, x))[colour_starts]) for x in widths}
        cuts = (Cut(x, int(y), at_once, x < longest) for x in sorted(widths) for y in _BLOCKS)
        return min((cut for cut in cuts if cut.width * cut.block <= _MOST_SLOTS), key=price)


def turns_of(
    cut: Cut, strips: np.ndarray, colour_starts: np.ndarray, gate_starts: np.ndarray
) -> np.ndarray:
    """A row for each turn, for variables with so many strips each."""
    strip_starts, gates = offsets(strips), max(cut.gates, 1)
    borders = strip_starts[colour_starts]
    blocks = -(-np.diff(borders) // cut.block)
    counts = blocks + np.maximum(-(-np.diff(gate_starts) // gates) - 1, 0)
    colours = np.arange(len(counts)).repeat(counts)
    places = np.arange(len(colours)) - offsets(counts)[colours]

    def span(starts: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
        steps = np.maximum([places, places + 1], 0)
        return np.minimum(starts[colours] + size * steps, starts[colours + 1])

    own = span(borders, places, cut.block)
    variables = np.searchsorted(strip_starts, own, "right") - 1
    gated = span(gate_starts, places + 1 - blocks[colours], gates)
    return np.vstack([own, variables, gated]).T.astype(np.int32)


def gate_turns_of(cut: Cut, gate_starts: np.ndarray) -> np.ndarray:
    """The first and the end of the gates in each turn before a sweep, from the last colour back."""
    starts, size = 2 * gate_starts[0] - gate_starts[::-1], max(cut.gates, 1)
    counts = -(-np.diff(starts) // size)
    colours = np.arange(len(counts)).repeat(counts)
    firsts = starts[colours] + size * (np.arange(len(colours)) - offsets(counts)[colours])
    return np.stack([firsts, np.minimum(firsts + size, starts[colours + 1])], 1).astype(np.int32)


def about(size: int) -> int:
    """The next number with three binary digits, so that like instances share a program."""
    spare = max(int(size).bit_length() - 3, 0)
    return -(-int(size) >> spare) << spare
