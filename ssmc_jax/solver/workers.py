"""Threads that take anneals in turn, short ones first, and pass on what they find."""

import math
import queue
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ssmc_jax.problems import Problem
from ssmc_jax.solver import lengths
from ssmc_jax.solver.descent import Descent
from ssmc_jax.solver.options import Options
from ssmc_jax.solver.stopwatch import Stopwatch

if TYPE_CHECKING:
    from ssmc_jax.solver.annealer import Anneal, Annealer, Report

SECONDS_A_LOOK = 0.02
_SECONDS_ALONE = 0.005
_LAST_SHARE = 0.96  # of the time left; the rest is for merging and for a slower last call


class Workers:
    def __init__(
        self,
        problem: Problem,
        options: Options,
        stopwatch: Stopwatch,
        descend: Descent,
        start_for: Callable[[int], np.ndarray | None],
    ) -> None:
        self._problem, self._options, self._descend = problem, options, descend
        self.annealer: Annealer | None = None
        self._piloted = threading.Event()
        self._stopwatch, self._start_for = stopwatch, start_for
        self._threads = options.thread_count
        self._events: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._halt, self._lock = threading.Event(), threading.Lock()
        self._issued = self._spent = 0
        caller = threading.current_thread()  # a daemon's search must not keep Python from exiting
        self._owner = threading.main_thread() if caller.daemon else caller

    def reports(self) -> "Generator[tuple[int, Report] | None]":
        """Each report with its anneal's number, and None after a moment without one.

        Closing the generator stops the threads.
        """
        # Starting threads takes longer than solving a small problem whose program is at hand.
        small = lengths.size_of(self._problem) <= lengths.SMALL
        if small and f"{__package__}.annealer" in sys.modules:
            from ssmc_jax.solver.annealer import Annealer

            self.annealer = Annealer(self._problem, self._options, self._descend)
            if self.annealer.is_compiled:
                self.annealer.compile()
                yield from self._anneals(self.annealer, until=_SECONDS_ALONE)
        try:
            self._spawn(self._lead, self.annealer)
            running = self._threads
            while running:
                left = self._options.seconds - self._stopwatch.read()[1]
                try:
                    event = self._events.get(timeout=max(0, min(left, SECONDS_A_LOOK)))
                except queue.Empty:
                    event = None
                if isinstance(event, BaseException):
                    raise event
                running -= event == "ended"
                yield None if event == "ended" else event
        finally:
            self._halt.set()

    def _spawn(self, work: Callable[[Any], None], argument: Any) -> None:
        def guarded() -> None:
            try:
                work(argument)
            except BaseException as error:
                self._events.put(error)
            self._events.put("ended")

        # Not a daemon: Python can crash if it exits while a thread is inside XLA.
        threading.Thread(target=guarded, name="ssmc search", daemon=False).start()

    def _lead(self, annealer: "Annealer | None") -> None:
        job = self._problem, self._options, self._stopwatch, self._descend
        self.annealer = annealer = ready_annealer(*job, annealer)
        for _ in range(self._threads - 1):
            self._spawn(self._work, annealer)
        self._work(annealer)

    def _work(self, annealer: "Annealer") -> None:
        for event in self._anneals(annealer):
            self._events.put(event)

    def _anneals(
        self, annealer: "Annealer", until: float = math.inf
    ) -> "Iterator[tuple[int, Report]]":
        pace = 0.0  # seconds for each unit of length
        while self._stopwatch.read()[1] < until and (anneal := self._next(annealer, pace)):
            if anneal.number and not (annealer.sweeping and self._options.steps is None):
                # Its temperatures must repeat, or it is too long to run on a guess.
                while not self._piloted.wait(SECONDS_A_LOOK) and self._is_wanted():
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

    def _next(self, annealer: "Annealer", pace: float) -> "Anneal | None":
        from ssmc_jax.solver.annealer import Anneal

        if not self._is_wanted():
            return None
        budget, longest = self._options.steps, lengths.longest(self._problem, annealer.sweeping)
        # With a budget in steps, neither the clock nor the number of threads may matter.
        in_a_round = self._threads if budget is None else 1
        with self._lock:
            number, self._issued = self._issued, self._issued + 1
            length = lengths.length_of(self._problem, annealer.sweeping, number / in_a_round)
            if budget is not None and budget - self._spent < 2 * length:
                length = budget - self._spent
            self._spent += length
        anneal = Anneal(number, length, self._start_for(number))
        seconds = self._options.seconds - self._stopwatch.read()[1]
        if (
            budget is None
            and annealer.sweeping
            and 0 < seconds < pace * min(self._patience * length, longest)
        ):
            deadline = time.perf_counter() + _LAST_SHARE * seconds
            return anneal._replace(length=max(1, int(seconds / pace)), deadline=deadline)
        return anneal if length > 0 else None

    @property
    def _patience(self) -> float:
        """One last anneal takes all the time left, once that is less than this many of the next."""
        return 16.0 if self._options.target is None else 3.0


def ready_annealer(
    problem: Problem,
    options: Options,
    stopwatch: Stopwatch,
    descend: Descent,
    annealer: "Annealer | None" = None,
) -> "Annealer":
    """Starting JAX counts as compiling; laying the problem out does not."""
    with stopwatch.paused():
        import jax

        from ssmc_jax.solver.annealer import Annealer

        jax.local_devices()
    annealer = annealer or Annealer(problem, options, descend)
    with stopwatch.paused():
        annealer.compile()
    return annealer
