"""In what order a sweep visits the variables, and by which code.

Variables of one colour share no term, so a block of them is updated in one turn of a loop. A block
has one of a few widths, which is the slots of each of its variables. A variable that fits none,
such as a hub or one with an awkward weight, is visited alone and slows no other.
"""

from typing import NamedTuple

import numpy as np

from ssmc_jax.backends.colouring import colours_of, quick_colours
from ssmc_jax.backends.cpu.adders import CHUNK
from ssmc_jax.backends.cpu.rows import ROW
from ssmc_jax.backends.cpu.sums import HARD, REAL, SOFT
from ssmc_jax.backends.units import AWKWARD
from ssmc_jax.problems.terms import Terms, offsets, stable_order

_LONGEST_SHORT_TERM, _LONGEST_PRODUCT = 4, 7
_MOST_IN_LONG_ROWS = 2048  # variables whose words fit the cache; more gain more from longer anneals
_ROOMY = 3000  # variables over half their degree, from which more colours cost a sweep little
_MOST_UNROLLED = 128  # rows that all widths read together, since each takes time to compile
_FEWEST_COUNTED = 4  # slots that repay the work of turning a count into a float

# For a mean number of slots up to the key, the widths that get code of their own.
_WIDTHS = {
    3: (8, 4, 2),
    6: (12, 8, 6, 4),
    10: (16, 12, 8, 6),
    15: (22, 14, 8, 6),
    24: (32, 24, 18),
    36: (40, 28),
    56: (58, 48),
    np.inf: (),
}


class Style(NamedTuple):
    """What the compiled code depends on. Means choose it, so like instances share a program."""

    arity: int  # longer terms need gates
    block: int
    widths: tuple[int, ...]
    chunk: int
    length: int  # of a row
    counts: bool  # whether blocks count their slots, or add them in floats

    @staticmethod
    def of(terms: Terms, slots: float, counts: bool) -> "Style":
        """`slots` is a mean over the variables."""
        sized = terms.shared if terms.spins else terms
        length = len(sized.literals) / max(len(sized.weights), 1)
        if (arity := int(terms.lengths.max(initial=2))) > _LONGEST_SHORT_TERM:
            arity = max(3, round(length)) if length <= _LONGEST_PRODUCT else 3
        neighbours = len(sized.literals) / max(terms.variables, 1) * (length - 1)
        apart = terms.variables / max(neighbours, 1)
        widths = next(widths for most, widths in _WIDTHS.items() if slots <= most)
        while arity > 2 and len(widths) > 1 and sum(widths) * (arity - 1) > _MOST_UNROLLED:
            widths = widths[:-1] if widths[-1] < slots else widths[1:]
        block = 8 if apart >= 48 else 4 if apart >= 12 else 2 if widths and counts else 1
        chunk = 4 if slots <= 4 else 6 if slots <= 6 else 8
        light = terms.variables > _MOST_IN_LONG_ROWS and slots <= 15 and not terms.hard.any()
        length = ROW // 2 if light and not counts else ROW
        return Style(arity, block, widths, chunk, length, counts)


class Plan(NamedTuple):
    order: np.ndarray  # of the variables
    colours: np.ndarray
    borders: np.ndarray  # in that order, of each colour's lone variables and then of each width
    room: np.ndarray  # for each variable in that order, the length of its three stretches
    kinds: np.ndarray  # for each literal: SOFT, HARD or REAL
    repeats: np.ndarray  # and its slots: none where it goes into its variable's bias
    in_bias: np.ndarray
    blocks_count: int  # SOFT or HARD


def plan_of(
    terms: Terms, style: Style, multiples: np.ndarray, colours: np.ndarray, blocks: bool = True
) -> Plan:
    """`multiples` gives each term's weight in units. A hard clause has a unit of its own."""
    owners, variables, widths = terms.owners, terms.variables, np.array([*style.widths, 0])
    kinds = np.where(terms.hard, HARD, np.where(multiples == AWKWARD, REAL, SOFT))
    single = (terms.lengths == 1) & ~terms.hard
    repeats = np.where(kinds == SOFT, multiples, 1 if style.counts else ~single)
    kinds, repeats, single = (x.repeat(terms.lengths) for x in (kinds, repeats, single))

    def slots_of() -> np.ndarray:
        return np.bincount(3 * owners + kinds, repeats, 3 * variables).astype(int).reshape(-1, 3)

    slots = slots_of()
    totals = slots[:, SOFT] + slots[:, HARD] + slots[:, REAL]
    fitting = {kind: (slots[:, kind] == totals) & (totals <= widths[0]) for kind in range(3)}
    counted = HARD if fitting[HARD].sum() > fitting[SOFT].sum() else SOFT
    alone = ~fitting[counted if style.counts else REAL] | (not (blocks and style.widths))

    in_bias = single if not style.counts else single & alone.take(owners)
    few = alone & (slots[:, SOFT] < _FEWEST_COUNTED) & (slots[:, SOFT] > 0)
    if (moved := in_bias | (few.take(owners) & (kinds == SOFT))).any():
        kinds, repeats = np.where(moved, REAL, kinds), np.where(moved, ~in_bias, repeats)
        slots = slots_of()

    count = int(colours.max(initial=0)) + 1
    order = stable_order(64 * colours + np.where(alone, 0, 63 - totals), 64 * count)
    alone, own, totals = alone.take(order), colours.take(order), totals.take(order)
    firsts = offsets(np.bincount(2 * own + ~alone, minlength=2 * count))[1::2].take(own)
    leaders = np.arange(variables) - np.where(alone, 0, np.arange(variables) - firsts) % style.block
    groups = np.where(alone, 0, np.searchsorted(-widths[:-1], -totals.take(leaders), "right"))
    borders = offsets(np.bincount(len(widths) * own + groups, minlength=len(widths) * count))

    room = whole_chunks(slots.take(order, axis=0) * alone[:, None], style.chunk)
    room[:, counted if style.counts else REAL] += widths.take(groups - 1)
    return Plan(order, colours, borders, room, kinds, repeats, in_bias, counted)


def colours_for_search(terms: Terms, style: Style) -> np.ndarray:
    """A search must begin soon, and any order will do for it."""
    if style.block == 1 and terms.lengths.max(initial=0) <= style.arity:
        return np.zeros(terms.variables, np.int32)  # one at a time, and no gate waits for it
    if terms.pairs and terms.variables**2 >= _ROOMY * terms.pairs:
        return quick_colours(terms)
    return colours_of(terms)


def whole_chunks(slots: np.ndarray, chunk: int) -> np.ndarray:
    chunks = np.array([[CHUNK, CHUNK, chunk]])
    return -(-slots // chunks) * chunks
