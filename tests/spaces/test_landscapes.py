import jax
import numpy as np
import pytest
from scipy import linalg, stats

import ssmc_jax as ssmc
from ssmc_jax import landscapes
from tests.laws import assert_frequencies, assert_mean, shares

KEY = jax.random.key(0)


def evolved(graph, start):
    rates = np.zeros((graph.size, graph.size))
    rates[graph.targets, graph.sources] = graph.edge_rates
    mass = linalg.expm(2 * (rates - np.diag(rates.sum(0) + 0.2 * graph.energies))) @ start
    return mass / mass.sum()


def test_shapes():
    assert landscapes.hamming_weight(3).energies.tolist() == [0, 1, 2, 3]
    assert landscapes.spike(8).energies.tolist() == [0, 1, 10, 3, 4, 5, 6, 7, 8]
    assert landscapes.barrier(9).energies.tolist() == [0, 1, 5, 6, 7, 5, 6, 7, 8, 9]


def test_the_reduction_is_exact():
    space = landscapes.barrier(6, flip_rate=0.3)
    full, reduced = evolved(space.graph(), np.ones(64)), space.reduced()
    by_weight = np.bincount(np.bitwise_count(np.arange(64)), full)
    np.testing.assert_allclose(evolved(reduced, reduced.start_distribution()), by_weight, rtol=1e-5)


def test_the_reduction_starts_binomial():
    reduced = landscapes.spike(40).reduced()
    law = stats.binom.pmf(np.arange(41), 40, 0.5)
    np.testing.assert_allclose(reduced.start_distribution(), law)
    assert_frequencies(ssmc.init(KEY, reduced, ssmc.schedules.linear(1), walkers=9000).sites, law)


def test_walkers_on_long_strings_follow_the_reduction():
    space, schedule = (
        landscapes.spike(40, position=19, height=4),
        ssmc.schedules.constant(1, 0.2, 2),
    )
    result = ssmc.simulate(KEY, space, schedule, walkers=128, runs=60, dt=0.02)
    law = evolved(space.reduced(), space.reduced().start_distribution())
    assert_mean(shares(np.sum(result.sites, -1), 41), law, bias=0.003)


@pytest.mark.parametrize(
    "options", [{"position": 8, "width": 2}, {"width": 0}, {"height": np.nan}, {"position": -1}]
)
def test_a_barrier_that_cannot_be_is_refused(options):
    with pytest.raises(ValueError, match=r"fit|width|height|position"):
        landscapes.barrier(8, **options)
