"""Runs one anneal at a time, in short calls, so that a search can report and stop at any moment."""

import math
from collections.abc import Iterator

import jax
import numpy as np

from ssmc_jax.backends import TermLayout, lay_out, on_cpu
from ssmc_jax.core import guards
from ssmc_jax.core.pytrees import Numbers
from ssmc_jax.problems.terms import Terms
from ssmc_jax.solver.anneals import SMALL, Anneal, Report, size_of
from ssmc_jax.solver.answers.descent import Descent
from ssmc_jax.solver.calibration import Calibration
from ssmc_jax.solver.engine.cache import Program
from ssmc_jax.solver.engine.move import move_named
from ssmc_jax.solver.engine.program import Setup, advance, blank_arguments
from ssmc_jax.solver.engine.walk import Prepared, Walk
from ssmc_jax.solver.options import Options
from ssmc_jax.solver.shapes import KNOTS, Shape, shape_of, with_selection

_REHEAT = 0.5  # the share of the schedule that an anneal from a given start skips


class Annealer:
    def __init__(self, terms: Terms, options: Options, descend: Descent) -> None:
        self._options, self._descend, kind = options, descend, move_named(options.method)
        self.calibration = calibration = Calibration(terms)
        given = shape_of(options.schedule, options.selection, kind.thermal)
        given = given and given.per(calibration.unit, kind.thermal)
        self.move = kind(terms, calibration, options.selection, given)
        # Energies of order 1 cannot overflow, and a power of two keeps ties exact.
        unit = 2.0 ** min(math.frexp(calibration.unit)[1], 1023)
        layouts = self._layouts(terms.with_weights(terms.weights / unit), unit)
        sizes = self.move.population(options.walkers, options.runs, layouts[0].width)
        walkers, runs = map(int, sizes)
        needed = walkers * runs * (terms.variables + 64) * options.thread_count
        needed *= 1 if on_cpu() and options.form != "colour" else 16
        what = f"a search with {walkers * runs:,} walkers"
        guards.require_memory(needed, what, "use fewer walkers or runs")

        double = calibration.precision.needs_double or jax.enable_x64.value
        real = np.dtype(np.float64 if double else np.float32)
        layouts = jax.tree.map(lambda leaf: _narrowed(leaf, real), layouts)
        setup = Setup(kind.kernel, options.form, walkers, runs, kind.slots_a_walker, kind.thermal)
        blank = blank_arguments(setup, layouts[0].variables, real)
        self.program = Program(advance, (setup, layouts[0], *blank), double)
        flat = [jax.tree.leaves(layout) for layout in layouts]
        if size_of(terms) > SMALL or not on_cpu():  # else a copy each call is cheaper
            with jax.enable_x64(double):
                flat = jax.device_put(flat)
        empty = jax.tree.leaves(blank[-1])
        self._prepared = Prepared(self.program, setup, flat, empty, terms.variables, unit, real)

    @property
    def shape(self) -> Shape:
        move = self.move
        return move.given or with_selection(move.shape(), move.selection, move.thermal)

    def walk(self, anneal: Anneal) -> Walk:
        return Walk(self._prepared, self._options.seed, anneal)

    def run(self, anneal: Anneal) -> Iterator[Report]:
        shape, best = self.shape, None
        if anneal.start is not None:
            shape = shape.at(np.linspace(_REHEAT, 1, KNOTS))
        for report in self.move.anneal(self.walk(anneal), anneal, shape):
            best = report if best is None or report.energy <= best.energy else best
            yield report
        assert best is not None
        yield Report(best.energy, best.bits, last=True)

    def pilot(self, anneal: Anneal) -> Iterator[Report]:
        """An anneal that ends in a descent, whose minimum sets the temperatures of the others."""
        for report in self.run(anneal):
            yield report
        self.calibration.observe(self._descend(report.bits))

    def _layouts(self, terms: Terms, unit: float) -> list[TermLayout]:
        task = self.move.task(self._options.form)
        if not (penalties := self.calibration.penalties):
            return [lay_out(terms, task)]
        terms = terms.penalised(penalties[0] / unit)
        first = lay_out(terms, task)
        return [first, *(first.with_penalty(terms, penalty / unit) for penalty in penalties[1:])]


def _narrowed(leaf: Numbers, real: np.dtype) -> np.ndarray:
    return np.asarray(leaf, real if leaf.dtype == np.float64 else None)
