"""Wall time, with compiling kept apart."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """One thread may pause it while others read it."""

    def __init__(self) -> None:
        self._began = time.perf_counter()
        self._pauses: tuple[float, float | None] = 0.0, None  # their sum; the open one's start

    @contextmanager
    def paused(self) -> Iterator[None]:
        total, since = self._pauses = (self._pauses[0], time.perf_counter())
        try:
            yield
        finally:
            self._pauses = (total + time.perf_counter() - since, None)

    @property
    def is_paused(self) -> bool:
        return self._pauses[1] is not None

    def running(self) -> float:
        return self.read()[1]

    def read(self) -> tuple[float, float]:
        """Seconds spent paused, and running."""
        (total, since), now = self._pauses, time.perf_counter()
        total += 0 if since is None else now - since
        return total, now - self._began - total
