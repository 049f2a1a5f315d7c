"""The solver's options, checked."""

import math
import os
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

from ssmc_jax.errors import InputError, warn
from ssmc_jax.solver.shapes import Shape, require_valid, shape_of, with_selection

_DEFAULT_SECONDS = 8.0  # with importing and compiling, about ten
_CHOICES = {
    "method": ("sweep", "step", "birth-death"),
    "form": ("auto", "sequential", "colour"),
}


@dataclass(frozen=True)
class Options:
    seed: int = 0
    time_limit: float | None = None
    target: Any = None
    steps: int | None = None
    method: str = "sweep"
    walkers: int | None = None
    runs: int | None = None
    selection: float | None = None
    schedule: Any = None
    form: str = "auto"
    threads: int | None = None
    shape: Shape | None = field(default=None, init=False)  # of the schedule, with the selection

    def __post_init__(self) -> None:
        self._require("seed", _is_whole(self.seed), "a whole number")
        for name, known in _CHOICES.items():
            self._require(name, getattr(self, name) in known, f"one of {', '.join(known)}")
        for name in ("steps", "walkers", "runs", "threads"):
            if (value := getattr(self, name)) is not None:
                self._require(name, _is_whole(value) and value > 0, "a whole number of 1 or more")
        if (limit := self.time_limit) is not None:
            self._require("time_limit", _is_number(limit) and limit >= 0, "0 or more seconds")
        if (strength := self.selection) is not None:
            fits = _is_number(strength) and 0 <= strength < math.inf
            self._require("selection", fits, "a finite number of 0 or more")
        if self.target is not None:
            self._require("target", _is_number(self.target), "a number")
        if self.form != "auto" and self.method != "sweep":
            warn(f"form is for the sweep: {self.method} ignores it")
        if self.schedule is not None:
            sweeping = self.method == "sweep"
            shape = with_selection(shape_of(self.schedule, sweeping), self.selection, sweeping)
            require_valid(shape, sweeping)
            object.__setattr__(self, "shape", shape)

    @property
    def seconds(self) -> float:
        """How long the search may take."""
        if self.time_limit is not None:
            return float(self.time_limit)
        return _DEFAULT_SECONDS if self.steps is None else math.inf

    @property
    def thread_count(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return int(self.threads or cores or 1)

    def _require(self, name: str, holds: Any, wanted: str) -> None:
        if not holds:
            raise InputError(f"{name} must be {wanted}; got {getattr(self, name)!r}")


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal) and value == value
