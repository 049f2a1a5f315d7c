"""One anneal's populations, from call to call."""

import hashlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ssmc_jax.core import guards
from ssmc_jax.core.pytrees import Numbers
from ssmc_jax.solver.anneals import Anneal, Report
from ssmc_jax.solver.engine.program import Orders, Progress, Setup
from ssmc_jax.solver.ladders import RUNGS


class Prepared(NamedTuple):
    """A problem as its compiled program takes it, in flat lists of arrays."""

    program: Callable[..., list[Numbers]]
    setup: Setup
    layouts: list[list[Numbers]]  # several only where hard clauses need a penalty
    blank: list[Numbers]  # populations
    variables: int
    unit: float  # of the layouts' energies
    real: np.dtype


class Walk:
    def __init__(self, prepared: Prepared, seed: int, anneal: Anneal) -> None:
        self._prepared, self._state = prepared, prepared.blank
        self._from_start = anneal.start is not None
        self._layout = prepared.layouts[anneal.number % len(prepared.layouts)]
        bits = np.zeros(32 * self._state[0].shape[-1], np.uint8)
        bits[: prepared.variables] = 0 if anneal.start is None else anneal.start
        self._start = np.packbits(bits, bitorder="little").view("<u4")
        digest = hashlib.blake2b(f"{seed} {anneal.number}".encode(), digest_size=8).digest()
        self._salt = np.frombuffer(digest, "<i4")
        self.walkers, self.unit = prepared.setup.walkers * prepared.setup.runs, prepared.unit
        self.steps, self.done = 0, False

    def call(self, knots: np.ndarray, steps: int) -> Report:
        """So many more steps. The program and the kernel say what `knots` holds."""
        prepared, (low, high) = self._prepared, self._salt
        orders = np.array(Orders(low, high, self.steps, self.steps + steps, self._from_start), "i4")
        arguments = *self._layout, knots.astype(prepared.real), self._start, orders, *self._state
        progress, lows, words, *self._state = prepared.program(*arguments)
        progress, self._lows = Progress(*np.asarray(progress).tolist()), np.asarray(lows)
        guards.raise_faults(progress.fault & ~guards.Fault.EXTINCT)
        self.steps, self.done = self.steps + steps, bool(progress.done)
        energy, updates = float(self._lows[-1]) * self.unit, progress.steps * prepared.setup.walkers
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
