"""What is asked of one anneal, and what it tells."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssmc_jax.problems.terms import Terms

SMALL = 20_000  # terms, below which fixed costs outweigh a short anneal
TERMS_A_CALL = 4e6  # some milliseconds


class Anneal(NamedTuple):
    number: int  # picks the random numbers and the penalty for hard clauses
    length: int  # in sweeps, or in steps of the other kernels
    start: np.ndarray | None = None
    deadline: float | None = None  # if given, the length bends to end then
    clock: Callable[[], float] = time.perf_counter


class Report(NamedTuple):
    """One call's work, and the best site that it saw; in the last, the whole anneal's best."""

    energy: float
    bits: np.ndarray
    updates: int = 0
    deaths: int = 0
    last: bool = False
    merged: bool = False  # whether the anneal was long enough for merging to be worth its time


def size_of(terms: Terms) -> int:
    """The work of one sweep: the terms that it reads, and a few more for each variable."""
    return len(terms.literals) + 4 * terms.variables
