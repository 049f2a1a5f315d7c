"""Independent answers to one problem, for samplers that return many."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ssmc_jax.problems import Problem
from ssmc_jax.solver.annealer import Anneal
from ssmc_jax.solver.options import Options
from ssmc_jax.solver.stopwatch import Stopwatch
from ssmc_jax.solver.workers import ready_annealer


def independent_reads(
    problem: Problem,
    *,
    reads: int,
    sweeps: int,
    seed: int,
    starts: np.ndarray | None = None,
    time_limit: float | None = None,
    walkers: int | None = None,
) -> np.ndarray:
    """The best site of each of `reads` anneals, a row each. Read i depends on the seed and i alone.

    Reads with a row in `starts` begin there, halfway down the schedule. At the time limit,
    reads under way give their best so far and the rest are left out.
    """
    limit = math.inf if time_limit is None else time_limit
    options, stopwatch = Options(seed, limit, walkers=walkers, runs=1), Stopwatch()
    annealer = ready_annealer(problem, options, stopwatch)

    def read(number: int) -> np.ndarray | None:
        if number and stopwatch.read()[1] >= limit:
            return None
        start, best = None if starts is None or number >= len(starts) else starts[number], None
        for report in annealer.run(Anneal(number, sweeps, start)):
            best = report if best is None or report.energy <= best.energy else best
            if stopwatch.read()[1] >= limit:
                break
        assert best is not None
        choose = min if problem.sense == "min" else max
        return best.bits if start is None else choose(best.bits, start, key=problem.objective)

    pool = ThreadPoolExecutor(options.thread_count)
    try:
        return np.array(
            [bits for bits in pool.map(read, range(reads)) if bits is not None], np.int8
        )
    finally:
        limit = 0  # after Ctrl-C, ends the reads under way
        pool.shutdown(cancel_futures=True)
