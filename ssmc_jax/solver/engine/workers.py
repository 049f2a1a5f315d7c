"""Threads that take anneals in turn, short ones first, and pass on what they find."""

import collections
import math
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from ssmc_jax.problems.terms import Terms
from ssmc_jax.solver.anneals import SMALL, Anneal, Report, size_of
from ssmc_jax.solver.answers.descent import Descent, Minimum
from ssmc_jax.solver.options import Options
from ssmc_jax.solver.stopwatch import Stopwatch

if TYPE_CHECKING:
    from ssmc_jax.solver.engine.annealer import Annealer

_SECONDS_A_LOOK, _SECONDS_ALONE = 0.02, 0.005
_GROWTH = 0.75  # doublings of the length from one round of anneals to the next
_LAST_SHARE = 0.96  # of the time left; the rest is for merging and for a slower last call
_Event = tuple[int, Report]  # with its anneal's number


class Workers:
    def __init__(
        self, terms: Terms, options: Options, stopwatch: Stopwatch, descend: Descent
    ) -> None:
        self._terms, self._options = terms, options
        self._stopwatch, self._descend = stopwatch, descend
        self._annealer: Annealer | None = None
        self._events: queue.SimpleQueue[_Event | BaseException | None] = queue.SimpleQueue()
        self._waiting = collections.defaultdict[int, collections.deque[Report]](collections.deque)
        self._halt, self._piloted = threading.Event(), threading.Event()
        self._lock = threading.Lock()
        self._issued = self._spent = self._spawned = 0
        # Other threads do not inherit it, and without JAX none can have been chosen.
        self._device = getattr(
            getattr(sys.modules.get("jax"), "default_device", None), "value", None
        )
        caller = threading.current_thread()  # a daemon's search must not keep Python from exiting
        self._owner = threading.main_thread() if caller.daemon else caller

    def reports(self, start_for: Callable[[int], np.ndarray | None]) -> Iterator[Report | None]:
        """As they come, and None after a moment without one. With a budget in steps they come in
        the anneals' order, since timing must not matter."""
        self._start_for, due = start_for, 0
        for event in self._arrivals():
            if event is not None:
                self._waiting[due if self._options.steps is None else event[0]].append(event[1])
            if not self._waiting[due]:
                yield None
            while self._waiting[due]:
                report = self._waiting[due].popleft()
                due += report.last
                yield report

    def close(self) -> list[Report]:
        """Stops the threads, and gives the reports that were still waiting for their turn."""
        self._halt.set()
        return [report for reports in self._waiting.values() for report in reports]

    def observe(self, minimum: Minimum) -> None:
        """Only a timed search may learn at moments that the clock decides."""
        if self._annealer is not None and self._options.steps is None:
            self._annealer.calibration.observe(minimum)

    def ready_annealer(self) -> "Annealer":
        """Starting JAX counts as compiling; laying the problem out does not."""
        with self._stopwatch.paused():
            import jax

            from ssmc_jax.solver.engine.annealer import Annealer, move_named

            jax.local_devices()
            move_named(self._options.method)
        parts = self._terms, self._options, self._descend, self._device
        self._annealer = self._annealer or Annealer(*parts)
        with self._stopwatch.paused():
            self._annealer.load()
        return self._annealer

    def _arrivals(self) -> Iterator[_Event | None]:
        # Starting threads takes longer than solving a small problem whose program is at hand.
        if size_of(self._terms) <= SMALL and f"{__package__}.annealer" in sys.modules:
            from ssmc_jax.solver.engine.annealer import Annealer

            self._annealer = Annealer(self._terms, self._options, self._descend, self._device)
            if self._annealer.is_loaded:
                self._annealer.load()
                yield from self._anneals(self._annealer, until=_SECONDS_ALONE)
        self._spawn(leads=True)
        ended = 0
        while ended < self._spawned:
            left = self._options.seconds - self._stopwatch.read()[1]
            try:
                event = self._events.get(timeout=max(0, min(left, _SECONDS_A_LOOK)))
                ended += event is None
            except queue.Empty:
                event = None
            if isinstance(event, BaseException):
                raise event
            yield event

    def _spawn(self, leads: bool) -> None:
        def work() -> None:
            try:
                annealer = self.ready_annealer() if leads else self._annealer
                assert annealer is not None
                for _ in range(annealer.threads - 1 if leads else 0):
                    self._spawn(leads=False)
                for event in self._anneals(annealer):
                    self._events.put(event)
            except BaseException as error:
                self._events.put(error)
            self._events.put(None)

        self._spawned += 1
        # Not a daemon: Python can crash if it exits while a thread is inside XLA.
        threading.Thread(target=work, name="ssmc search", daemon=False).start()

    def _anneals(self, annealer: "Annealer", until: float = math.inf) -> Iterator[_Event]:
        pace = 0.0  # seconds for each unit of length
        while self._stopwatch.read()[1] < until and (anneal := self._next(annealer, pace)):
            if anneal.number and not (annealer.move.thermal and self._options.steps is None):
                # Its temperatures must repeat, or it is too long to run on a guess.
                while not self._piloted.wait(_SECONDS_A_LOOK) and self._is_wanted():
                    pass
            began = time.perf_counter()
            reports = annealer.run(anneal) if anneal.number else annealer.pilot(anneal)
            while self._is_wanted() and (report := next(reports, None)):
                yield anneal.number, report
            if not anneal.number:
                self._piloted.set()
            pace = (time.perf_counter() - began) / anneal.length

    def _is_wanted(self) -> bool:
        return not self._halt.is_set() and self._owner.is_alive()

    def _next(self, annealer: "Annealer", pace: float) -> Anneal | None:
        if not self._is_wanted():
            return None
        budget, (pilot, first, longest) = self._options.steps, annealer.move.lengths()
        # With a budget in steps, neither the clock nor the number of threads may matter.
        in_a_round = annealer.threads if budget is None else 1
        with self._lock:
            number, self._issued = self._issued, self._issued + 1
            grown = first * 2 ** min(_GROWTH * number / in_a_round, 40)
            length = int(min(grown, longest)) if number else pilot
            if budget is not None and budget - self._spent < 2 * length:
                length = budget - self._spent
            self._spent += length
        anneal = Anneal(number, length, self._start_for(number))
        seconds = self._options.seconds - self._stopwatch.read()[1]
        # One last anneal takes all the time left, once that is less than this many of the next.
        patience = 16 if self._options.target is None else 3
        is_last = 0 < seconds < pace * min(patience * length, longest)
        if is_last and budget is None and annealer.move.thermal:
            deadline = time.perf_counter() + _LAST_SHARE * seconds
            return anneal._replace(length=max(1, int(seconds / pace)), deadline=deadline)
        return anneal if length > 0 else None
