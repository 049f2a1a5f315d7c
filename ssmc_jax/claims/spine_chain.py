"""The lazy search on the waterfall, exactly: the count on the spine is a Markov chain."""

import functools

import numpy as np
from scipy import special


def _binomial(hits: np.ndarray, trials: np.ndarray, chance: np.ndarray) -> np.ndarray:
    log_factorials = special.gammaln(np.arange(np.max(trials) + 1) + 1)
    possible, hits = (hits >= 0) & (hits <= trials), np.clip(hits, 0, trials)
    orders = log_factorials[trials] - log_factorials[hits] - log_factorials[trials - hits]
    logs = orders + special.xlogy(hits, chance) + special.xlog1py(trials - hits, -chance)
    return possible * np.exp(logs)


@functools.cache
def _transitions(walkers: int) -> np.ndarray:
    """`[k, l]`: from k walkers on the spine to l, one level down."""
    counts, half = np.arange(walkers + 1), np.array(0.5)
    keep_spine = _binomial(counts, counts[:, None], half)
    # All k advance, and half of those on teeth; the rest copy one that did.
    advance = _binomial(counts - counts[:, None], walkers - counts[:, None], half)
    matrix = np.zeros((walkers + 1, walkers + 1))
    for ahead in counts[1:]:
        kept = counts[: ahead + 1, None]
        refilled = _binomial(counts - kept, np.array(walkers - ahead), kept / ahead)
        matrix += (advance[:, ahead, None] * keep_spine[:, : ahead + 1]) @ refilled
    matrix[0] = counts == 0
    return matrix


def _law(level: int, walkers: int) -> np.ndarray:
    return np.linalg.matrix_power(_transitions(walkers), level)[walkers]


def spine_share(level: int, walkers: int) -> float:
    """The mean share of walkers on the spine, at a level where no tooth has ended."""
    return float(_law(level, walkers) @ np.arange(walkers + 1)) / walkers


def success(depth: int, walkers: int) -> float:
    return float(_law(depth - 1, walkers) @ (1 - 0.5 ** np.arange(walkers + 1)))
