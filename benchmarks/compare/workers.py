"""Fresh processes, the cores they may use and the memory they took."""

import multiprocessing
import os
import re
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def usable_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def use_cores(count: int) -> None:
    """Confines this process and its children, on systems that allow it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, usable_cores()[:count])


def worker(cores: int | None = None) -> ProcessPoolExecutor:
    """One process, which starts with its first job."""
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, use_cores, (cores or len(usable_cores()),))


def peak_bytes() -> int:
    """This process's peak. On Linux, `ru_maxrss` would count its parent's too."""
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return 1024 * int(found[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
