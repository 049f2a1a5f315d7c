"""The anytime search: follow the workers and the SAT solver until there is a reason to stop."""

import collections
import math
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from ssmc_jax.extras import install_command
from ssmc_jax.forks import require_unforked
from ssmc_jax.problems import MaxSatProblem, Problem, as_problem
from ssmc_jax.problems.assignments import as_bits
from ssmc_jax.solver import sat
from ssmc_jax.solver.crossover import merge_all
from ssmc_jax.solver.descent import Descent, Minimum
from ssmc_jax.solver.incumbent import Incumbent
from ssmc_jax.solver.options import Options
from ssmc_jax.solver.proofs import Proof
from ssmc_jax.solver.solution import Seconds, Solution
from ssmc_jax.solver.stopwatch import Stopwatch
from ssmc_jax.solver.workers import Workers

if TYPE_CHECKING:
    from ssmc_jax.solver.annealer import Report

Listener = Callable[[Solution], Any]

_SECONDS_A_PROGRESS = 0.1
_CONFLICTS_FOR_A_START = 200_000
_ROUNDING = 1e-5  # relative: single precision cannot rank energies that are closer


def solve(
    problem: Any,
    *,
    seed: int = 0,
    time_limit: float | None = None,
    target: Any = None,
    steps: int | None = None,
    method: str = "sweep",
    walkers: int | None = None,
    runs: int | None = None,
    selection: float | None = None,
    schedule: Any = None,
    form: str = "auto",
    start: Any = None,
    threads: int | None = None,
    on_improvement: Listener | None = None,
    on_progress: Listener | None = None,
    stop: threading.Event | None = None,
) -> Solution:
    """The best answer found before the target, a limit, a proof, `stop` or Ctrl-C.

    No single flip improves it, whatever the budget.

    time_limit: seconds of search, without compiling; by default 8, unless `steps` is given.
    steps: sweeps (or steps) of a population in all. With the seed, it fixes the answer.
    selection: the strength of death and respawn. 0 is independent annealing.
    schedule: a shape for every anneal, in units of a typical flip's energy change.
    start: an assignment to begin from; the answer is never worse.
    on_improvement, on_progress: called in this thread with the `Solution` so far.
    """
    require_unforked()
    stopwatch = Stopwatch()
    options = Options(
        seed, time_limit, target, steps, method, walkers, runs, selection, schedule, form, threads
    )
    search = _Search(as_problem(problem), options, stopwatch, on_improvement, stop)
    with suppress(KeyboardInterrupt):
        search.run(start, on_progress)
    search.make_sure_of_an_answer()
    return search.solution()


class _Search:
    def __init__(
        self,
        problem: Problem,
        options: Options,
        stopwatch: Stopwatch,
        on_improvement: Listener | None,
        stop: threading.Event | None,
    ) -> None:
        self.problem, self.options, self.stopwatch = problem, options, stopwatch
        self.on_improvement, self.stop = on_improvement, stop or threading.Event()
        self.best, self.descend = Incumbent(problem, options.target), Descent(problem)
        self.workers = Workers(problem, options, stopwatch, self.descend, self._start_for)
        self._tried_zeros = False
        self.start: np.ndarray | None = None
        self.sat: sat.SatSearch | None = None
        self.updates = self.deaths = 0
        self.lowest_energy = math.inf

    def run(self, start: Any, on_progress: Listener | None) -> None:
        self.start = None if start is None else as_bits(start, self.problem.variables).view(np.int8)
        if self.start is not None:
            self._offer(self.start)
        elif self.options.steps is not None or not len(self.problem.terms.weights):
            # Now, since with a budget in steps the clock must not decide.
            self.make_sure_of_an_answer()
        if self.best.is_enough:
            return
        self._ask_sat()
        try:
            if not self._is_over():
                self._follow(on_progress)
        finally:
            if self.sat is not None:
                self.sat.close()
            self._take_enumerated()

    def make_sure_of_an_answer(self) -> None:
        """A descent from all zeros gives something to stop with, while JAX is still compiling."""
        if self.best.assignment is None and not self._tried_zeros:
            self._offer(np.zeros(self.problem.variables, np.int8))
            self._tried_zeros = True

    def solution(self) -> Solution:
        best, notes = self.best, []
        if best.constrained and best.status in ("unknown", "feasible") and not sat.available():
            notes += [f"the 'sat' extra would help with hard clauses: {install_command('sat')}"]
        if self.sat is not None and self.sat.failure:
            notes += [self.sat.failure]
        return Solution(
            objective=best.objective,
            assignment=None if best.assignment is None else best.assignment.copy(),
            status=best.status,
            updates=self.updates,
            deaths=self.deaths,
            seconds=Seconds(self.problem.read_seconds, *self.stopwatch.read()),
            notes=tuple(notes),
            _problem=self.problem,
        )

    def _ask_sat(self) -> None:
        if not (
            isinstance(self.problem, MaxSatProblem) and self.best.constrained and sat.available()
        ):
            return
        if self.options.steps is None:
            self.sat = sat.SatSearch(self.problem, self.options.seed)
            if self.start is not None:
                self.sat.suggest(self.start)
        elif self.best.assignment is None:  # answers that come by the clock would not repeat
            job = self.problem, self.options.seed, _CONFLICTS_FOR_A_START
            if answer := sat.first_answer(*job, self._is_over):
                self._take_from_sat([answer])
            self.start = self.best.assignment if self.start is None else self.start

    def _start_for(self, anneal: int) -> np.ndarray | None:
        """Some anneals begin at a good answer, and the rest at random."""
        if self.options.steps is not None:
            return self.start if anneal % 3 != 2 else None
        guided = self.start is not None or self.best.constrained
        known = self.start if self.best.assignment is None else self.best.assignment
        return known if guided and anneal % 3 != 2 else None

    def _follow(self, on_progress: Listener | None) -> None:
        events = self.workers.reports()
        waiting: dict[int, collections.deque[Report]] = collections.defaultdict(collections.deque)
        due, told = 0, -math.inf
        try:
            for event in events:
                if event is not None:
                    # With a budget in steps, in the anneals' order: timing must not matter.
                    waiting[due if self.options.steps is None else event[0]].append(event[1])
                elif self.stopwatch.is_paused:
                    self.make_sure_of_an_answer()
                while waiting[due] and not self.best.is_enough:
                    self._take(report := waiting[due].popleft())
                    due += report.last
                if self.sat is not None:
                    self._take_from_sat(self.sat.poll())
                if self._is_over():
                    break
                if on_progress and (now := sum(self.stopwatch.read())) > told + _SECONDS_A_PROGRESS:
                    told = now
                    on_progress(self.solution())
        finally:
            events.close()
            for reports in waiting.values():
                while reports and not self.best.is_enough:
                    self._take(reports.popleft())

    def _is_over(self) -> bool:
        out_of_time = self.stopwatch.read()[1] >= self.options.seconds
        return self.best.is_enough or out_of_time or self.stop.is_set()

    def _take(self, report: "Report") -> None:
        self.updates += report.updates
        self.deaths += report.deaths
        if report.merged and self.best.assignment is not None:
            self._offer(merge_all(self.problem.terms, report.bits, [self.best.assignment])[0])
        # With hard clauses, energies include penalties that differ between anneals.
        slack = _ROUNDING * abs(report.energy)
        if self.best.constrained or report.energy <= self.lowest_energy + slack:
            self.lowest_energy = min(self.lowest_energy, report.energy)
            # Descents are for the ends of anneals, and for sites that are better as they stand.
            worthy = report.last or self.best.improvement(report.bits) is not None
            improved = worthy and self._keep(self.descend(report.bits))
            if self.sat is not None and (improved or report.last):
                self.sat.suggest(self.descend(report.bits).bits)
        if report.last:
            self._take_enumerated()

    def _take_enumerated(self) -> None:
        """Enumeration tells apart weights that the search, in single precision, cannot."""
        if self.best.proof.assignment is not None:
            self._offer(self.best.proof.assignment)

    def _take_from_sat(self, answers: list[sat.SatAnswer]) -> None:
        for kind, assignment in answers:
            if assignment is None:
                self.best.proof = Proof(infeasible=True)
                continue
            if kind == "optimal":
                self.best.proof = Proof(self.problem.objective(assignment))
            self._offer(assignment)

    def _offer(self, bits: np.ndarray) -> None:
        self._keep(self.descend(bits))

    def _keep(self, minimum: Minimum) -> bool:
        if not self.best.keep_if_better(minimum):
            return False
        # Only a timed search may learn at moments that the clock decides.
        if self.options.steps is None and self.workers.annealer and not self.best.is_enough:
            self.workers.annealer.calibration.observe(minimum)
        if self.on_improvement is not None:
            self.on_improvement(self.solution())
        return True
