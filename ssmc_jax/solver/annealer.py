"""Runs one anneal at a time, in short calls, so that a search can report and stop at any moment."""

import hashlib
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ssmc_jax import guards
from ssmc_jax.problems import Problem
from ssmc_jax.solver import cache
from ssmc_jax.solver.crossover import merge_all
from ssmc_jax.solver.defaults import KNOTS, SMALL, Shape, is_local
from ssmc_jax.solver.layout import lay_out
from ssmc_jax.solver.options import Options
from ssmc_jax.solver.program import Orders, Progress, advance, blank_populations
from ssmc_jax.spaces.packed import words_for

_TERMS_A_CALL = 4e6  # some milliseconds
_MOST_TERMS_A_STEP = 3e7
_MERGING_SHARE, _LOCAL_MERGING_SHARE = 0.02, 0.5  # of the work of an anneal's sweeps
_MERGES_A_REPORT = 8
_REHEAT = 0.5  # the share of the schedule that an anneal from a given start skips


class Anneal(NamedTuple):
    number: int  # picks the random numbers and the penalty for hard clauses
    length: int  # in sweeps, or in steps of the other kernels
    start: np.ndarray | None = None
    deadline: float | None = None  # if given, the length bends to end then


class Report(NamedTuple):
    """One call's work, and the best site that it saw."""

    energy: float
    bits: np.ndarray
    updates: int
    deaths: int
    last: bool
    merged: bool = False  # whether the anneal was long enough for merging to be worth its time


class Annealer:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.variables, self.seed = problem.variables, options.seed
        self.layout = layout = lay_out(problem, options)
        self.sweeping = options.method == "sweep"
        self._merging_share = _LOCAL_MERGING_SHARE if is_local(problem) else _MERGING_SHARE
        self._sweeps_a_merge = (1e5 + 8 * layout.terms) / (layout.terms * layout.rows)  # measured
        self._real = jax.dtypes.canonicalize_dtype(float)
        padded = layout.spaces[0].variables
        self._no_start = np.zeros(words_for(padded), np.uint32)
        spaces = jax.tree.map(self._narrowed, layout.spaces)
        blank = blank_populations(layout.setup, padded)
        knots, orders = np.zeros(2 * KNOTS + 1, self._real), np.zeros(len(Orders._fields), np.int32)
        self._example = layout.setup, spaces[0], knots, self._no_start, orders, blank
        self._spaces = [jax.tree.leaves(space) for space in spaces]
        if (
            layout.terms > SMALL or jax.default_backend() != "cpu"
        ):  # else a copy each call is cheaper
            self._spaces = jax.device_put(self._spaces)
        self._blank = jax.tree.leaves(blank)

    @property
    def is_compiled(self) -> bool:
        return cache.is_loaded(advance, self._example)

    def compile(self) -> None:
        self._program = cache.compiled(advance, self._example)

    def run(self, anneal: Anneal) -> Iterator[Report]:
        layout, which = self.layout, anneal.number % len(self._spaces)
        shape, start = layout.shape, self._no_start
        steps, duration = self._steps(anneal.length)
        if anneal.start is not None:
            start = self._packed(anneal.start)
        # A step takes the values at its start, so the last knot is moved to the last step's.
        first, last = (anneal.start is not None) * _REHEAT, steps / max(steps - 1, 1)
        shape = _part(shape, first if steps > 1 else 1, first + (1 - first) * last)
        knots = np.concatenate([*shape, [duration]]).astype(self._real)
        digest = hashlib.blake2b(f"{self.seed} {anneal.number}".encode(), digest_size=8).digest()
        low, high = np.frombuffer(digest, "<i4")
        walkers = layout.setup.walkers
        state, step, left, began = self._blank, 0, anneal.length, time.perf_counter()
        spent = 0
        while True:
            sweeps, count = 1, max(1, int(_TERMS_A_CALL / (20 * walkers * layout.setup.runs)))
            if self.sweeping:
                if anneal.deadline is not None and spent:
                    now = time.perf_counter()
                    left = int((anneal.deadline - now) * spent / (now - began))
                    left -= int(self._merges(spent + left) * self._sweeps_a_merge)
                sweeps, longer = divmod(max(left, steps - step), steps - step)
                count = max(1, int(_TERMS_A_CALL / ((sweeps + 4) * layout.terms * layout.rows)))
                count = min(count, steps - step - longer)  # the last steps have one sweep more
            orders = Orders(
                low, high, sweeps, step, min(step + count, steps), anneal.start is not None
            )
            arguments = knots, start, np.array(orders, np.int32)
            progress, energy, words, *state = self._program(
                *self._spaces[which], *arguments, *state
            )
            progress = Progress(*np.asarray(progress).tolist())
            guards.raise_faults(progress.fault & ~guards.Fault.EXTINCT)
            step, left, spent = orders.last_step, left - sweeps * count, spent + sweeps * count
            last = bool(progress.done) or step >= steps
            updates = progress.steps * walkers * (sweeps * self.variables if self.sweeping else 1)
            report = Report(
                np.asarray(energy).item(), self._unpacked(words), updates, progress.deaths, last
            )
            if last and (merges := self._merges(spent)):
                yield report._replace(last=False)
                yield from self._merged(report, state, merges)
            else:
                yield report
            if last:
                return

    def rounded(self, length: int) -> int:
        """A length near this one whose steps are all alike, which saves a call."""
        return length - length % self._steps(length)[0]

    def _steps(self, length: int) -> tuple[int, float]:
        """The most steps that an anneal takes, and its duration."""
        if not self.sweeping:  # a step takes about this long, so the schedule ends in time
            return length, length / np.mean(self.layout.shape.drive + 2 * self.layout.shape.cull)
        most_sweeps = max(1, _MOST_TERMS_A_STEP // (self.layout.terms * self.layout.rows))
        steps = min(round(2 * math.sqrt(length)), -(-length // 3))  # a selection costs some sweeps
        steps = max(steps, math.ceil(length / most_sweeps))
        return steps, steps

    def _merges(self, sweeps: int) -> int:
        layout = self.layout
        if not self.sweeping or layout.ising is None:
            return 0
        most = self._merging_share * sweeps / self._sweeps_a_merge
        return min(int(most), layout.setup.walkers * layout.setup.runs)

    def _merged(self, best: Report, state: list[Any], merges: int) -> Iterator[Report]:
        """The best site, improved by the parts in which the last walkers are better."""
        assert self.layout.ising is not None
        words = np.asarray(state[0]).reshape(-1, len(self._no_start))
        words = words[:: max(1, len(words) // merges)][:merges]
        for first in range(0, merges, _MERGES_A_REPORT):
            others = map(self._unpacked, words[first : first + _MERGES_A_REPORT])
            bits, gain = merge_all(self.layout.ising, best.bits, others)
            last = first + _MERGES_A_REPORT >= merges
            yield (best := Report(best.energy - gain, bits, 0, 0, last, last))

    def _narrowed(self, leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)

    def _packed(self, bits: np.ndarray) -> np.ndarray:
        padded = np.zeros(32 * len(self._no_start), np.uint8)
        padded[: self.variables] = bits
        return np.packbits(padded, bitorder="little").view("<u4")

    def _unpacked(self, words: Any) -> np.ndarray:
        as_bytes = np.asarray(words).view(np.uint8)
        return np.unpackbits(as_bytes, count=self.variables, bitorder="little").view(np.int8)


def _part(shape: Shape, first: float, last: float) -> Shape:
    places, known = np.linspace(first, last, KNOTS), np.linspace(0, 1, KNOTS)
    return Shape(*(np.interp(places, known, knots) for knots in shape))
