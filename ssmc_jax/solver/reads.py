"""Independent answers to one problem, for samplers that return many."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from ssmc_jax.core.forks import require_unforked
from ssmc_jax.problems import Problem
from ssmc_jax.solver.anneals import Anneal
from ssmc_jax.solver.answers.descent import Descent
from ssmc_jax.solver.engine.workers import Workers
from ssmc_jax.solver.moves.sweep import Sweeping
from ssmc_jax.solver.options import Options
from ssmc_jax.solver.stopwatch import Stopwatch

_PILOT = -1  # its number, which no read has

# From the first and last β that the instance suggests, every β to visit.
Ladder = Callable[[float, float], np.ndarray]


class Reads(NamedTuple):
    bits: np.ndarray  # a row each
    beta_range: tuple[float, float]


def independent_reads(
    problem: Problem,
    *,
    reads: int,
    sweeps: int,
    seed: int,
    starts: np.ndarray,
    ladder: Ladder | None = None,
    time_limit: float | None = None,
    walkers: int | None = None,
    interrupt: Callable[[], bool] | None = None,
) -> Reads:
    """One anneal for each read, which depends on the seed and its own number alone.

    A read is the local minimum below the best site that its population saw; or, along a `ladder`,
    one of the last walkers. Those with a row in `starts` begin there. At the time limit, reads
    under way give what they have; after it, or once `interrupt()` holds, the rest are left out.
    """
    require_unforked()
    limit = math.inf if time_limit is None else time_limit
    options, stopwatch = Options(seed, limit, walkers=walkers, runs=1), Stopwatch()
    descend = Descent(problem)
    annealer = Workers(problem.terms, options, stopwatch, descend).ready_annealer()
    for _ in annealer.pilot(Anneal(_PILOT, annealer.move.lengths()[0])):
        if stopwatch.read()[1] >= limit:
            break
    betas = annealer.shape.drive
    betas = betas if ladder is None else ladder(betas[0], betas[-1])

    def read(number: int) -> np.ndarray | None:
        if number and stopwatch.read()[1] >= limit:
            return None
        anneal = Anneal(number, sweeps, starts[number] if number < len(starts) else None)
        return lowest(anneal) if ladder is None else last(anneal)

    def last(anneal: Anneal) -> np.ndarray:
        assert isinstance(annealer.move, Sweeping)
        for _ in annealer.move.follow(walk := annealer.walk(anneal), sweeps, betas):
            if stopwatch.read()[1] >= limit:
                break
        return next(walk.sites(1))

    def lowest(anneal: Anneal) -> np.ndarray:
        best = None
        for report in annealer.run(anneal):
            best = report if best is None or report.energy <= best.energy else best
            if stopwatch.read()[1] >= limit:
                break
        assert best is not None
        if anneal.start is None:
            return descend(best.bits).bits
        choose = min if problem.sense == "min" else max
        return choose(descend(best.bits).bits, descend(anneal.start).bits, key=problem.objective)

    pool, rows = ThreadPoolExecutor(annealer.threads), []
    try:
        for bits in pool.map(read, range(reads)):
            if bits is not None:
                rows.append(bits)
            if interrupt is not None and interrupt():
                break
    finally:
        limit = 0  # ends the reads under way, after Ctrl-C too
        pool.shutdown(cancel_futures=True)
    return Reads(np.array(rows, np.int8), (float(betas[0]), float(betas[-1])))
