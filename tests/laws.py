"""Comparing samples with an exact law."""

import numpy as np
from scipy import stats

FALSE_ALARM = 1e-4  # the chance that a correct sampler fails one comparison
SIGMAS = stats.norm.isf(FALSE_ALARM / 2)
SURE = 1 - FALSE_ALARM


def assert_frequencies(independent_draws, law):
    """Pearson's test, with the rarest outcomes pooled."""
    counts = np.bincount(np.ravel(independent_draws), minlength=len(law))
    expected = np.asarray(law, np.float64) * counts.sum()
    assert not counts[expected == 0].any()
    rare = expected < 10
    counts = np.append(counts[~rare], counts[rare].sum())
    expected = np.append(expected[~rare], expected[rare].sum())
    used = expected > 0
    distance = ((counts - expected)[used] ** 2 / expected[used]).sum()
    assert distance < stats.chi2.isf(FALSE_ALARM, used.sum() - 1)


def assert_mean(independent_samples, exact, bias=0.0):
    """Each column's mean is within its standard errors, and a stated bias, of the exact value."""
    samples = np.asarray(independent_samples, np.float64)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    sigmas = stats.norm.isf(FALSE_ALARM / 2 / error.size)
    np.testing.assert_array_less(np.abs(samples.mean(axis=0) - exact), sigmas * error + bias + 1e-9)


def shares(sites, size):
    """For each run, the share of its walkers on each site."""
    return (np.asarray(sites)[..., None] == np.arange(size)).mean(axis=1)


def assert_inside(estimate, exact, widest):
    """For an interval of confidence `SURE`, which must also be narrow enough to mean something."""
    assert np.all(estimate.low <= exact + 1e-9) and np.all(exact - 1e-9 <= estimate.high), (
        estimate,
        exact,
    )
    assert np.max(estimate.high - estimate.low) < widest, estimate
