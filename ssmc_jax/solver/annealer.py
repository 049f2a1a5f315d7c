"""Runs one anneal at a time, in short calls, so that a search can report and stop at any moment."""

import hashlib
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ssmc_jax import guards
from ssmc_jax.problems import Problem
from ssmc_jax.solver import cache, shapes
from ssmc_jax.solver.calibration import Calibration, is_local
from ssmc_jax.solver.crossover import merge_all
from ssmc_jax.solver.descent import Descent
from ssmc_jax.solver.ladders import RUNGS, Allowance, Pulses, Rungs, cooling
from ssmc_jax.solver.layout import lay_out
from ssmc_jax.solver.lengths import SMALL, size_of
from ssmc_jax.solver.options import Options
from ssmc_jax.solver.program import Orders, Progress, advance, blank_arguments
from ssmc_jax.solver.shapes import KNOTS, Shape

_TERMS_A_CALL = 4e6  # some milliseconds
_MOST_TERMS_A_STEP = 3e7
_MERGING_SHARE, _LOCAL_MERGING_SHARE = 0.02, 0.5  # of the work of an anneal's sweeps
_MERGES_A_REPORT = 8
_REHEAT = 0.5  # the share of the schedule that an anneal from a given start skips
_PULSING_SHARE = 0.6  # of an anneal, where there are walls
_FEWEST_SWEEPS_TO_PULSE = 100
_FIRST_PULSE = 5.0  # its β, times the scale of energy


class Anneal(NamedTuple):
    number: int  # picks the random numbers and the penalty for hard clauses
    length: int  # in sweeps, or in steps of the other kernels
    start: np.ndarray | None = None
    deadline: float | None = None  # if given, the length bends to end then


class Report(NamedTuple):
    """One call's work, and the best site that it saw; in the last, the whole anneal's best."""

    energy: float
    bits: np.ndarray
    updates: int = 0
    deaths: int = 0
    last: bool = False
    merged: bool = False  # whether the anneal was long enough for merging to be worth its time


class Annealer:
    def __init__(self, problem: Problem, options: Options, descend: Descent) -> None:
        self.problem, self.options, self.descend = problem, options, descend
        self.calibration = Calibration(problem.terms)
        self.sweeping, self._local = options.method == "sweep", is_local(problem.terms)
        self._given = options.shape and options.shape.per(self.calibration.unit, self.sweeping)
        self.layout = layout = lay_out(problem.terms, self.calibration, options)
        self._work = size_of(problem) * layout.rows  # of one sweep of all walkers
        self._sweeps_a_merge = (1e5 + 8 * size_of(problem)) / self._work  # measured
        self.real: np.dtype = np.dtype(np.float64 if layout.double else np.float32)
        spaces = jax.tree.map(self._narrowed, layout.spaces)
        blank = blank_arguments(layout.setup, spaces[0].variables, self.real)
        self._program = cache.Program(advance, (layout.setup, spaces[0], *blank), layout.double)
        self._no_start, self._blank = blank[1], jax.tree.leaves(blank[3])
        self._spaces = [jax.tree.leaves(space) for space in spaces]
        if size_of(problem) > SMALL or jax.default_backend() != "cpu":  # else copying is cheaper
            with jax.enable_x64(layout.double):
                self._spaces = jax.device_put(self._spaces)

    @property
    def is_compiled(self) -> bool:
        return self._program.is_loaded

    def compile(self) -> None:
        self._program.load()

    @property
    def shape(self) -> Shape:
        """The user's schedule, or the default for the scales as they now stand."""
        if self._given:
            return self._given
        scales, spins = self.calibration.scales, self.problem.terms.spins
        shape = (
            shapes.sweep_shape(scales, spins, self._local)
            if self.sweeping
            else shapes.step_shape(scales)
        )
        return shapes.with_selection(shape, self.options.selection, self.sweeping)

    def pilot(self, anneal: Anneal) -> Iterator[Report]:
        """An anneal that ends in a descent, whose minimum sets the temperatures of the others."""
        for report in self.run(anneal):
            yield report
        self.calibration.observe(self.descend(report.bits))

    def run(self, anneal: Anneal) -> Iterator[Report]:
        walk, shape = _Walk(self, anneal), self.shape
        if anneal.start is not None:
            shape = shape.at(np.linspace(_REHEAT, 1, KNOTS))
        reports = (
            self._sweep(walk, anneal, shape) if self.sweeping else self._step(walk, anneal, shape)
        )
        yield from _ended_by_the_best(reports)

    def follow(self, anneal: Anneal, betas: np.ndarray) -> Iterator[np.ndarray]:
        """Population annealing through exactly these β. Gives one walker after each call."""
        walk, allowance = _Walk(self, anneal), Allowance(anneal.length, None)
        for rungs in cooling(
            Shape(betas, np.ones(2)), len(betas), allowance, _TERMS_A_CALL / self._work
        ):
            walk.climb(rungs)
            yield walk.unpacked(walk.words[0])

    def _step(self, walk: "_Walk", anneal: Anneal, shape: Shape) -> Iterator[Report]:
        shape, setup = shape.per(1 / self.layout.unit, sweeping=False), self.layout.setup
        # A step takes about this long, so the schedule ends in time.
        pace = 1 / np.mean(shape.drive + 2 * shape.cull)
        knots = np.column_stack([*shape, np.full(KNOTS, anneal.length * pace)])
        reads = max(
            20, size_of(self.problem) // (4 * self.problem.variables)
        )  # terms, for a walker
        count = max(1, int(_TERMS_A_CALL / (reads * setup.walkers * setup.runs)))
        while walk.steps < anneal.length and not walk.done:
            yield walk.call(knots, min(count, anneal.length - walk.steps))

    def _sweep(self, walk: "_Walk", anneal: Anneal, shape: Shape) -> Iterator[Report]:
        scales, selection = self.calibration.scales, self.options.selection
        pulsed = scales.walled and not self._given and selection != 0
        share = _PULSING_SHARE * (pulsed and anneal.length >= _FEWEST_SWEEPS_TO_PULSE)
        length, deadline = anneal.length - int(share * anneal.length), anneal.deadline
        if deadline is not None:
            merging = self._merges(length) * self._sweeps_a_merge / anneal.length
            deadline -= (deadline - time.perf_counter()) * (1 - (1 - share) / (1 + merging))
        allowance, a_call = Allowance(length, deadline), _TERMS_A_CALL / self._work
        for rungs in cooling(shape, self._steps(length), allowance, a_call):
            yield walk.climb(rungs)
        yield from self._merged(walk, self._merges(allowance.spent))
        if share:
            allowance = Allowance(anneal.length - length, anneal.deadline)
            beta = _FIRST_PULSE / math.sqrt(scales.typical * scales.fine)
            pulses = Pulses(beta, 1 if selection is None else selection, allowance, a_call)
            for rungs in pulses:
                yield walk.climb(rungs)
                pulses.observe(walk.lows, 8 * np.finfo(self.real).eps)

    def _steps(self, length: int) -> int:
        most_sweeps = max(1, _MOST_TERMS_A_STEP // self._work)
        steps = min(round(2 * math.sqrt(length)), -(-length // 3))  # a selection costs some sweeps
        return max(steps, math.ceil(length / most_sweeps))

    def _merges(self, sweeps: int) -> int:
        if not self.problem.terms.pairs:
            return 0
        most = (_LOCAL_MERGING_SHARE if self._local else _MERGING_SHARE) * sweeps
        return min(
            int(most / self._sweeps_a_merge), self.layout.setup.walkers * self.layout.setup.runs
        )

    def _merged(self, walk: "_Walk", merges: int) -> Iterator[Report]:
        """The best site, improved by the parts in which the last walkers are better."""
        if not merges:
            return
        words, (energy, bits) = walk.words, walk.latest[:2]
        words = words[:: max(1, len(words) // merges)][:merges]
        for first in range(0, merges, _MERGES_A_REPORT):
            others = map(walk.unpacked, words[first : first + _MERGES_A_REPORT])
            bits, gain = merge_all(self.problem.terms, bits, others)
            yield Report(energy := energy - gain, bits, merged=first + _MERGES_A_REPORT >= merges)

    def _narrowed(self, leaf: np.ndarray) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(self.real, copy=False) if leaf.dtype == np.float64 else leaf


class _Walk:
    """One anneal's populations, from call to call."""

    def __init__(self, annealer: Annealer, anneal: Anneal) -> None:
        self._annealer, self._state, self._start = annealer, annealer._blank, annealer._no_start
        self._space = annealer._spaces[anneal.number % len(annealer._spaces)]
        self._from_start, self._variables = anneal.start is not None, annealer.problem.variables
        if anneal.start is not None:
            padded = np.zeros(32 * len(self._start), np.uint8)
            padded[: self._variables] = anneal.start
            self._start = np.packbits(padded, bitorder="little").view("<u4")
        name = f"{annealer.options.seed} {anneal.number}".encode()
        self._salt = np.frombuffer(hashlib.blake2b(name, digest_size=8).digest(), "<i4")
        self.steps, self.done, self.lows = 0, False, np.zeros(0)

    @property
    def words(self) -> np.ndarray:
        """Every walker, packed."""
        return np.asarray(self._state[0]).reshape(-1, len(self._start))

    def unpacked(self, words: np.ndarray) -> np.ndarray:
        as_bytes = np.asarray(words).view(np.uint8)
        return np.unpackbits(as_bytes, count=self._variables, bitorder="little").view(np.int8)

    def climb(self, rungs: Rungs) -> Report:
        knots, count, unit = np.zeros((KNOTS, 3)), len(rungs.betas), self._annealer.layout.unit
        knots[:count] = np.minimum(np.transpose(rungs) * (unit, unit, 1), 1e30)
        report = self.call(knots, count)
        self.lows = self.lows[np.arange(self.steps - count, self.steps) % RUNGS]
        return report._replace(
            updates=report.updates // count * int(rungs.sweeps.sum()) * self._variables
        )

    def call(self, knots: np.ndarray, steps: int) -> Report:
        annealer, layout = self._annealer, self._annealer.layout
        orders = np.array(
            Orders(self._salt[0], self._salt[1], self.steps, self.steps + steps, self._from_start),
            np.int32,
        )
        progress, lows, words, *self._state = annealer._program(
            *self._space, knots.astype(annealer.real), self._start, orders, *self._state
        )
        progress, self.lows = Progress(*np.asarray(progress).tolist()), np.asarray(lows)
        guards.raise_faults(progress.fault & ~guards.Fault.EXTINCT)
        self.steps, self.done = self.steps + steps, bool(progress.done)
        energy, updates = float(self.lows[-1]) * layout.unit, progress.steps * layout.setup.walkers
        self.latest = Report(energy, self.unpacked(words), updates, progress.deaths)
        return self.latest


def _ended_by_the_best(reports: Iterator[Report]) -> Iterator[Report]:
    best = None
    for report in reports:
        best = report if best is None or report.energy <= best.energy else best
        yield report
    assert best is not None
    yield Report(best.energy, best.bits, last=True)
