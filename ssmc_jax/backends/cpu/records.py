"""Problems with small whole weights, laid out for sweeps that hold 8 walkers in a byte.

A term of weight k is listed k times, so every sum becomes a count of set bits. A literal is two
table entries: where its variable's row starts, and a mask of zeros or ones to XOR the row with.
"""

from typing import NamedTuple

import numpy as np

from ssmc_jax.backends.tables import rounded_size
from ssmc_jax.core.pytrees import Numbers, Pytree, set_fields, static
from ssmc_jax.problems.terms import Terms, padded, stable_order

ROW = 32  # bytes in a variable's row: one vector register
CHUNK = 7  # slots counted in one turn of a loop
_LONGEST_CLAUSE = 4
_MOST_REPEATS = 6  # on average; beyond it, sweeps in floating point are faster
_MOST_TERMS = 2**24

# For a mean number of slots up to the key, the slot counts that get code of their own.
_WIDTHS = {
    3: (2, 4, 8),
    6: (4, 6, 8, 12),
    10: (6, 8, 12, 16),
    15: (6, 8, 14, 22),
    24: (18, 24, 32),
    36: (28, 40),
    56: (48, 58),
    np.inf: (),
}


class UnitTerms(NamedTuple):
    """Energy is `offset + unit × count` of the terms that hold. Literals are `2 × variable + mask`.

    A term holds if all its literals are 1, or, with `parity`, if an odd number of them are.
    The variable after the last is always 0.
    """

    literals: np.ndarray
    parity: bool
    unit: float
    offset: float


def _repeats(weights: np.ndarray) -> tuple[np.ndarray | int, float] | None:
    """Positive weights as small multiples of one unit, if they are."""
    least = weights.min() if len(weights) else 1.0
    if weights.max(initial=least) == least:
        return 1, float(least)
    for parts in range(1, _MOST_REPEATS + 1):
        multiples = weights * (parts / least)
        if multiples.sum() > min(_MOST_REPEATS * len(weights), _MOST_TERMS):
            break
        whole = np.rint(multiples)
        if np.abs(multiples - whole).max(initial=0) < 1e-13 * whole.max():
            return whole.astype(np.int32), float(least / parts)
    return None


def unit_terms(terms: Terms) -> UnitTerms | None:
    """None unless the weights are small multiples of one unit, and the terms short."""
    lengths, weights, literals = terms.lengths, terms.weights, terms.literals
    longest, counted = lengths.max(initial=2), weights != 0
    most = 2 if terms.spins else _LONGEST_CLAUSE
    if longest > most or (whole := _repeats(np.abs(weights[counted]))) is None:
        return None
    if (lengths < longest).any():  # filled up with the variable after the last
        literals = np.full(len(lengths) * longest, 2 * terms.variables, np.int32)
        literals[(np.arange(longest) < lengths[:, None]).ravel()] = terms.literals
    repeats = np.zeros(len(lengths), np.intp)
    repeats[counted], unit = whole
    literals = literals.reshape(-1, longest)
    if not terms.spins:
        return UnitTerms((literals ^ 1).repeat(repeats, axis=0), False, unit, 0.0)
    # A term is at its higher value where its spins agree, unless it is negative or a field.
    literals = literals.copy()
    literals[:, 0] ^= (weights > 0) ^ (lengths == 1)
    return UnitTerms(literals.repeat(repeats, axis=0), True, 2 * unit, -np.abs(weights).sum())


class Records(Pytree):
    """A variable has a slot for each of its terms: a bit that is 1 where the term favours a 1.

    Its record is `[row, odd, digits…, slots…]`. The slots' count plus the number in `digits`
    (two's complement, a mask a digit) is the gain of a 1 over a 0 in units of `flip_unit`, less
    a half if `odd`. Records are grouped by `widths`. Last come the hubs', which are
    `[row, odd, number, end, slots…]` and hold whole chunks.
    """

    records: Numbers
    group_starts: Numbers
    terms: Numbers  # for energies: literals in a row, in whole chunks
    terms_end: Numbers
    unit: Numbers
    offset: Numbers
    variables: int = static()
    parity: bool = static()
    arity: int = static()
    widths: tuple[int, ...] = static()

    def __init__(self, terms: UnitTerms, active: int, rounded: bool) -> None:
        step = max(256, rounded_size(active) // 8)
        variables = -(-active // step) * step if rounded else active
        literals = terms.literals
        count, arity = literals.shape
        owners = literals.ravel() >> 1
        degrees = np.bincount(owners, minlength=active + 1)[:active]
        # The mean, not the spread, picks the code: instances of one size then share a program.
        widths = next(w for most, w in _WIDTHS.items() if count * arity <= most * max(active, 1))
        set_fields(self, variables=variables, parity=terms.parity, arity=arity, widths=widths)
        set_fields(self, unit=np.float64(terms.unit), offset=np.float64(terms.offset))
        entries = self._entries(padded(literals, -(-count // CHUNK) * CHUNK, 2 * active), active)
        self._set_records(entries, stable_order(owners, active + 1)[: degrees.sum()], degrees)
        listed = entries.ravel()
        size = rounded_size(len(listed), 2**14)
        set_fields(self, terms=padded(listed, size), terms_end=np.int32(len(listed)))

    @property
    def zero_row(self) -> int:
        """The state's last row, which stays 0. Rows are a power of two, to make indices cheap."""
        return rounded_size(self.variables + 1, 32) - 1

    @property
    def slot_size(self) -> int:
        """A slot is the AND of its literals, XOR a last mask if there are several."""
        return 2 if self.arity == 2 else 2 * self.arity - 1

    @property
    def flip_unit(self) -> Numbers:
        return self.unit * (2 if self.parity else 1)

    def digits(self, width: int) -> int:
        """Planes that hold the gain of a variable with this many slots."""
        return (width // 2 if self.parity else width).bit_length() + 1

    def record_size(self, width: int) -> int:
        return 2 + self.digits(width) + self.slot_size * width

    def _entries(self, literals: np.ndarray, active: int) -> np.ndarray:
        rows = literals >> 1
        entries = np.empty((*literals.shape, 2), np.int32)
        entries[..., 0] = ROW * np.where(rows == active, self.zero_row, rows)
        entries[..., 1] = -(literals & 1)
        return entries

    def _set_records(self, entries: np.ndarray, order: np.ndarray, degrees: np.ndarray) -> None:
        """`order` lists the terms' literals by variable."""
        size, literals = self.slot_size, entries.reshape(-1, 2)
        own_masks = literals[:, 1].take(order)
        inverted = own_masks if self.parity else ~own_masks
        columns = []
        for shift in range(1, self.arity):
            fellows = np.roll(entries, -shift, axis=1).reshape(-1, 2).take(order, axis=0)
            columns += [fellows[:, 0], fellows[:, 1]]
        columns[-1:] = [columns[-1] ^ inverted] if self.arity == 2 else [columns[-1], inverted]
        bounds = np.concatenate([[0], degrees.cumsum()])
        if self.parity:
            constants, odd = -((degrees + 1) // 2), degrees & 1
        else:
            constants = np.diff(np.concatenate([[0], inverted.cumsum()])[bounds])
            odd = 0 * degrees

        groups = np.searchsorted(self.widths, degrees)
        is_hub = groups == len(self.widths)
        digits = np.array([*map(self.digits, self.widths), 2])[groups]
        room = np.where(is_hub, -(-degrees // CHUNK) * CHUNK, np.array([*self.widths, 0])[groups])
        lengths = np.where(degrees > 0, 2 + digits + size * room, 0)
        visits = np.argsort(groups.astype(np.uint8), kind="stable")
        ends = np.empty_like(lengths)
        ends[visits] = np.cumsum(lengths[visits])
        heads = ends - lengths
        records = np.zeros(rounded_size(lengths.sum(), 2**15), np.int32)

        used, hubs = np.flatnonzero(degrees), np.flatnonzero(is_hub & (degrees > 0))
        records[heads[used]], records[heads[used] + 1] = ROW * used, -odd[used]
        which, digit = _ranges(digits[used])
        records[heads[used][which] + 2 + digit] = -((constants[used][which] >> digit) & 1)
        records[heads[hubs] + 2], records[heads[hubs] + 3] = constants[hubs], ends[hubs]
        first_slots = heads + 2 + digits
        starts = (first_slots - size * bounds[:-1]).repeat(degrees) + size * np.arange(len(order))
        for place, column in enumerate(columns):
            records[place:][starts] = column
        which, spare = _ranges((room - degrees)[used])
        records[(first_slots + size * degrees)[used][which] + size * spare] = ROW * self.zero_row
        totals = np.bincount(groups, lengths, len(self.widths) + 1)
        set_fields(self, records=records, group_starts=np.array([0, *totals.cumsum()], np.int32))


def _ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair (i, k) with k below `counts[i]`."""
    which = np.arange(len(counts)).repeat(counts)
    return which, np.arange(len(which)) - (np.cumsum(counts) - counts)[which]
