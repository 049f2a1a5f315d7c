"""The steps of a sweeping anneal, a call's worth at a time: cooling, and pulses of heat."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ssmc_jax.solver.anneals import Anneal
from ssmc_jax.solver.shapes import Shape

RUNGS = 64  # the most steps in one call
_SWEEPS_A_SELECTION = 4  # what counting energies and respawning cost
_PULSE_SWEEPS = (1, 2)  # hot, then cold
_COLD, _DECISIVE = 1e4, 1e12  # β of a quench and the strength of its selection, over the pulse's β
_SETBACKS = 0.25, 0.02  # the share of pulses that should lose ground, at first and at last
_GAIN = 0.03  # in log β, for one setback more than wanted


class Rungs(NamedTuple):
    """For each step: β, the strength `b Δt` of the deaths that follow, and its sweeps."""

    betas: np.ndarray
    culls: np.ndarray
    sweeps: np.ndarray


class Allowance:
    """So many sweeps; or, with a deadline, as many as the pace so far will fit before it."""

    def __init__(self, anneal: Anneal, ahead: bool = False) -> None:
        """If calls are sent `ahead`, the last one is still under way when the next is planned."""
        self._sweeps, self._deadline, self._clock = anneal.length, anneal.deadline, anneal.clock
        self._began = self._clock()
        self.spent, self._ahead, self._under_way = 0, ahead, 0

    def spend(self, sweeps: int) -> None:
        self.spent, self._under_way = self.spent + sweeps, sweeps * self._ahead

    @property
    def left(self) -> int:
        if self._deadline is None or not (finished := self.spent - self._under_way):
            return self._sweeps - self.spent
        now = self._clock()
        pace = max(now - self._began, 1e-6) / finished
        return int((self._deadline - now) / pace) - self._under_way


def cooling(
    shape: Shape, steps: int, allowance: Allowance, sweeps_a_call: float
) -> Iterator[Rungs]:
    """The shape from end to end in so many steps, which share the allowance evenly."""
    step = 0
    while step < steps:
        each, longer = divmod(max(allowance.left, steps - step), steps - step)
        count = min(steps - step, RUNGS, max(1, int(sweeps_a_call / (each + _SWEEPS_A_SELECTION))))
        numbers = np.arange(step, step + count + 1)
        betas, selections = shape.at(numbers / (steps - 1) if steps > 1 else np.ones(2))
        culls = selections[:-1] * np.maximum(betas[1:] - betas[:-1], 0)
        sweeps = each + (numbers[:-1] >= steps - longer)
        yield Rungs(betas[:-1], culls, sweeps)
        step += count
        allowance.spend(int(sweeps.sum()))


class Pulses:
    """Heat for one sweep, quench, and keep only the lowest walkers; again and again.

    Cooling cannot tell answers apart whose energies differ by far less than the walls between
    them. Selection can. The heat follows what the run observes: it rises until some pulses leave
    no walker as low as before.
    """

    def __init__(
        self, beta: float, selection: float, allowance: Allowance, sweeps_a_call: float
    ) -> None:
        self._beta, self._selection, self._allowance = beta, selection, allowance
        cost = sum(_PULSE_SWEEPS) + 2 * _SWEEPS_A_SELECTION
        self._most = min(RUNGS // 2, max(1, int(sweeps_a_call / cost)))
        self._limits, self._lowest, self._count = (beta / 1e3, beta * 1e9), np.zeros(0), 0

    def __iter__(self) -> Iterator[Rungs]:
        allowance, length = self._allowance, sum(_PULSE_SWEEPS)
        while (left := allowance.left) >= length:
            count = min(self._most, left // length, 4 + self._count // 4)  # look often at first
            sweeps = np.tile(_PULSE_SWEEPS, count)
            if left < (count + 1) * length:
                sweeps[-1] += left - count * length
            betas = self._beta * np.tile([1, _COLD], count)
            culls = self._beta * np.tile([0, _DECISIVE * self._selection], count)
            yield Rungs(betas, culls, sweeps)
            allowance.spend(int(sweeps.sum()))

    def observe(self, lows: np.ndarray) -> None:
        """`lows` has the lowest energy after each step of the last call."""
        quenched = np.concatenate([self._lowest, lows[1::2]])
        rounding = 8 * np.finfo(lows.dtype).eps
        setbacks = np.count_nonzero(np.diff(quenched) > rounding * np.abs(quenched[1:]))
        spent, left = self._allowance.spent, max(self._allowance.left, 1)
        first, last = _SETBACKS
        wanted = first * (last / first) ** (spent / (spent + left)) * (len(quenched) - 1)
        self._count += len(lows) // 2
        gain = _GAIN * (1 + 64 / (8 + self._count))  # bolder while the heat is only a guess
        change = gain * (setbacks - wanted) / math.sqrt(1 + wanted)
        self._beta = float(np.clip(self._beta * math.exp(change), *self._limits))
        self._lowest = quenched[-1:]
