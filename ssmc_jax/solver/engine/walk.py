"""One anneal's populations, from call to call."""

import functools
import hashlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ssmc_jax.core import guards
from ssmc_jax.core.pytrees import Numbers
from ssmc_jax.solver.anneals import Report
from ssmc_jax.solver.engine.cache import Program
from ssmc_jax.solver.engine.program import Orders, Progress, Setup
from ssmc_jax.solver.ladders import RUNGS


class Prepared(NamedTuple):
    """A problem as its compiled program takes it, in flat lists of arrays."""

    program: Program
    setup: Setup
    layouts: list[list[Numbers]]  # several only where hard clauses need a penalty
    blank: list[Numbers]  # populations
    variables: int
    unit: float  # of the layouts' energies
    real: np.dtype
    ahead: bool  # whether a call is sent before the last one's report is read


class Walk:
    def __init__(
        self, prepared: Prepared, seed: int, number: int, start: np.ndarray | None, share: float
    ) -> None:
        """That share of the walkers begins at the start, if there is one."""
        self._prepared, self._state = prepared, prepared.blank
        self._starters = 0 if start is None else math.ceil(share * prepared.setup.walkers)
        self._layout = prepared.layouts[number % len(prepared.layouts)]
        bits = np.zeros(32 * self._state[0].shape[-1], np.uint8)
        bits[: prepared.variables] = 0 if start is None else start
        self._start = np.packbits(bits, bitorder="little").view("<u4")
        digest = hashlib.blake2b(f"{seed} {number}".encode(), digest_size=8).digest()
        self._salt = np.frombuffer(digest, "<i4")
        self.walkers, self.unit = prepared.setup.walkers * prepared.setup.runs, prepared.unit
        self.steps, self.done, self.ahead = 0, False, prepared.ahead

    def call(self, knots: np.ndarray, steps: int) -> Report:
        """So many more steps. The program and the kernel say what `knots` holds."""
        return self.send(knots, steps)()

    def send(self, knots: np.ndarray, steps: int) -> Callable[[], Report]:
        """The same without waiting: it gives a function that waits for the report."""
        prepared, (low, high) = self._prepared, self._salt
        orders = np.array(Orders(low, high, self.steps, self.steps + steps, self._starters), "i4")
        arguments = *self._layout, knots.astype(prepared.real), self._start, orders, *self._state
        progress, lows, words, *self._state = prepared.program(*arguments)
        self.steps += steps
        return functools.partial(self._report, progress, lows, words)

    def _report(self, counts: Numbers, lows: Numbers, words: Numbers) -> Report:
        progress, self._lows = Progress(*np.asarray(counts).tolist()), np.asarray(lows)
        guards.raise_faults(progress.fault & ~guards.Fault.EXTINCT)
        self.done = bool(progress.done)
        updates = progress.flips or progress.steps * self._prepared.setup.walkers
        energy = float(self._lows[-1]) * self.unit
        return Report(energy, self._unpacked(words), updates, progress.deaths)

    def lows(self, count: int) -> np.ndarray:
        """The first population's lowest energy after each of the last call's last steps."""
        return self._lows[np.arange(self.steps - count, self.steps) % RUNGS]

    def sites(self, count: int) -> Iterator[np.ndarray]:
        """So many of the walkers, evenly spread."""
        words = np.asarray(self._state[0]).reshape(-1, len(self._start))
        yield from map(self._unpacked, words[:: max(1, len(words) // count)][:count])

    def _unpacked(self, words: Numbers) -> np.ndarray:
        as_bytes, count = np.asarray(words).view(np.uint8), self._prepared.variables
        return np.unpackbits(as_bytes, count=count, bitorder="little").view(np.int8)
