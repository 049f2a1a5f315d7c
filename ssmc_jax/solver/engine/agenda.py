"""What a thread does next: anneals that grow longer, and between them turns of a search."""

import itertools
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ssmc_jax.solver.anneals import Anneal
from ssmc_jax.solver.options import Options
from ssmc_jax.solver.shares import Shares

if TYPE_CHECKING:
    from ssmc_jax.solver.engine.annealer import Annealer

_GROWTH = 0.75  # doublings of the length from one round of anneals to the next
_LAST_SHARE = 0.96  # of the time left; the rest is for merging and for a slower last call
_TRIALS = 2  # turns that the search gets whatever its share: one fresh, one from the best answer
_SECONDS_BEFORE, _SHORTEST_TURN = 0.1, 0.02  # easy problems end before a search is compiled
_SECONDS_A_TERM, _PAYBACK = 1e-6, 3  # of laying a search out; so many times that must be left


class Starts(NamedTuple):
    first: np.ndarray | None  # the user's, or else the first answer
    best: Callable[[], np.ndarray | None]
    wanted: bool  # whether most anneals should begin at a good answer


class Agenda:
    def __init__(
        self, options: Options, clock: Callable[[], float], starts: Starts, search: str | None
    ) -> None:
        self._options, self._clock, self._starts = options, clock, starts
        self.search, self.shares = search, Shares()
        self._lock, self._turns = threading.Lock(), itertools.count()
        self._issued = self._spent = self._tried = 0

    def anneal(self, annealer: "Annealer", pace: float) -> Anneal | None:
        """`pace` is the seconds that the thread's last one took for each unit of length."""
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
        anneal = Anneal(number, length, self._start(number), clock=self._clock)
        ratio = self.ratio(annealer)
        seconds = self._left() / (1 + ratio)
        # One last anneal takes all the time left, once that is less than this many of the next.
        is_open = ratio >= 1 or (ratio > 0 and self._tried < _TRIALS)
        patience = 3 if is_open or self._options.target is not None else 16
        is_last = 0 < seconds < pace * min(patience * length, longest)
        if is_last and budget is None and annealer.move.keeps_deadlines:
            deadline = self._clock() + _LAST_SHARE * seconds
            return anneal._replace(length=max(1, int(seconds / pace)), deadline=deadline)
        return anneal if length > 0 else None

    def ratio(self, annealer: "Annealer") -> float:
        """The search's seconds for each of the anneals'; 0 if there is no time to begin one."""
        needed = 2 * _SECONDS_BEFORE + _PAYBACK * self._set_up(annealer)
        if not self.search or (not self._tried and self._left() < needed):
            return 0.0
        calibration = annealer.calibration
        return self.shares.ratio(calibration.scales.walled or bool(calibration.penalties))

    def turn(self, annealer: "Annealer", owed: float, after: Anneal) -> tuple[Anneal, float] | None:
        """Of the search, with its seconds, if one is due."""
        is_final = after.deadline is not None
        if not self.ratio(annealer) or self._clock() < _SECONDS_BEFORE + self._set_up(annealer):
            return None
        if self._tried >= _TRIALS and owed < _SHORTEST_TURN and not is_final:
            return None
        self._tried = 1 + (number := next(self._turns))
        start = self._starts.best() if number % 2 or (is_final and number) else None
        seconds = self._left() if is_final else max(owed, _SHORTEST_TURN)
        return Anneal(number, 1, start, clock=self._clock), seconds

    def _start(self, number: int) -> np.ndarray | None:
        """Two anneals in three begin at a good answer if that is wanted; one, if a search leads."""
        first, best, wanted = self._starts
        if number % 3 == 2 or not (wanted or (number % 3 and self.shares.search_leads)):
            return None
        latest = best() if self._options.steps is None else None
        return first if latest is None else latest

    def _left(self) -> float:
        return self._options.seconds - self._clock()

    def _set_up(self, annealer: "Annealer") -> float:
        return _SECONDS_A_TERM * len(annealer.move.terms.literals)
