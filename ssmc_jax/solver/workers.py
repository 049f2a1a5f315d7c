"""Threads that take anneals in turn, short ones first, and pass on what they find."""

import queue
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ssmc_jax.problems import Problem
from ssmc_jax.solver.options import Options
from ssmc_jax.solver.stopwatch import Stopwatch

if TYPE_CHECKING:
    from ssmc_jax.solver.annealer import Anneal, Annealer

_FIRST_SWEEPS = 24
_LONGEST = 2**30
_LAST_SHARE = 0.96  # of the time left; the rest is for merging and for a slower last call


class Workers:
    """`events` gets `(anneal number, report)`, an exception, or None as each thread ends."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        stopwatch: Stopwatch,
        start_for: Callable[[int], np.ndarray | None],
    ) -> None:
        self.events: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.count = options.thread_count
        self.halt = threading.Event()
        self._options, self._stopwatch, self._start_for = options, stopwatch, start_for
        self._lock = threading.Lock()
        self._issued = self._spent = 0
        self._spawn(self._lead, problem)

    def _spawn(self, work: Callable[[Any], None], argument: Any) -> None:
        def guarded() -> None:
            try:
                work(argument)
            except BaseException as error:
                self.events.put(error)
            self.events.put(None)

        # Not a daemon: Python can crash if it exits while a thread is inside XLA.
        threading.Thread(target=guarded, name="ssmc search", daemon=False).start()

    def _lead(self, problem: Problem) -> None:
        annealer = ready_annealer(problem, self._options, self._stopwatch)
        for _ in range(self.count - 1):
            self._spawn(self._work, annealer)
        self._work(annealer)

    def _work(self, annealer: "Annealer") -> None:
        pace = 0.0  # seconds for each unit of length
        while not self.halt.is_set() and (anneal := self._next(annealer, pace)):
            began = time.perf_counter()
            for report in annealer.run(anneal):
                self.events.put((anneal.number, report))
                if self.halt.is_set() or not threading.main_thread().is_alive():
                    return
            pace = (time.perf_counter() - began) / anneal.length

    def _next(self, annealer: "Annealer", pace: float) -> "Anneal | None":
        from ssmc_jax.solver.annealer import Anneal

        options = self._options
        # With a budget in steps, neither the clock nor the number of threads may matter.
        doubling = 2 * (self.count if options.steps is None else 1)
        first = _FIRST_SWEEPS * (1 if annealer.sweeping else annealer.variables)
        with self._lock:
            number, self._issued = self._issued, self._issued + 1
            length = int(min(first * 2 ** min(1.5 * number / doubling, 40), _LONGEST))
            if options.steps is not None:
                left = options.steps - self._spent
                length = min(left, _LONGEST) if left < 2 * length else length
                self._spent += length
        anneal = Anneal(number, length, self._start_for(number))
        seconds = options.seconds - self._stopwatch.read()[1]
        if (
            options.steps is None
            and annealer.sweeping
            and 0 < seconds < self._patience * pace * length
        ):
            length = max(1, min(int(seconds / pace), _LONGEST))
            return anneal._replace(
                length=length, deadline=time.perf_counter() + _LAST_SHARE * seconds
            )
        return anneal if length > 0 else None

    @property
    def _patience(self) -> float:
        """One last anneal takes all the time left, once that is less than this many of the next."""
        return 16.0 if self._options.target is None else 3.0


def ready_annealer(problem: Problem, options: Options, stopwatch: Stopwatch) -> "Annealer":
    """Starting JAX counts as compiling; laying the problem out does not."""
    with stopwatch.paused():
        import jax

        from ssmc_jax.solver.annealer import Annealer

        jax.local_devices()
    annealer = Annealer(problem, options)
    with stopwatch.paused():
        annealer.compile()
    return annealer
