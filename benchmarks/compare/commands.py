"""Runs a program that prints `o` lines, timed as a whole process."""

import os
import select
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from benchmarks.compare.instances import Instance


def race(
    words: list[str], instance: Instance, seeds: range, seconds: float
) -> tuple[float | None, float]:
    """The best objective of one process a seed, and the time until it reached the reference."""
    objectives: list[float] = []
    with ExitStack() as stack:
        began = time.perf_counter()
        unread = {stack.enter_context(_running(words, instance, seed)): b"" for seed in seeds}
        while unread and (left := began + seconds - time.perf_counter()) > 0:
            for pipe in select.select(list(unread), [], [], left)[0]:
                chunk = os.read(pipe, 1 << 16)
                *lines, unread[pipe] = (unread[pipe] + (chunk or b"\n")).split(b"\n")
                objectives += _objectives(lines)
                if not chunk:
                    del unread[pipe]
            objectives = sorted(objectives, reverse=instance.sense == "max")[:1]
            if objectives and instance.reached_by(objectives[0]):
                break
        return next(iter(objectives), None), time.perf_counter() - began


def _objectives(lines: list[bytes]) -> Iterator[float]:
    for words in map(bytes.split, lines):
        if len(words) > 1 and words[0] == b"o":
            with suppress(ValueError):
                if abs(value := float(words[1])) < float("inf"):
                    yield value


@contextmanager
def _running(words: list[str], instance: Instance, seed: int) -> Iterator[int]:
    """The descriptor of the program's output. Its children end with it."""
    words = words if any("{}" in word for word in words) else [*words, "{}"]
    filled = [word.replace("{seed}", str(seed)).replace("{}", str(instance.path)) for word in words]
    quiet = {"stdin": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(filled, stdout=subprocess.PIPE, process_group=0, **quiet) as process:
        try:
            yield process.stdout.fileno()
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
