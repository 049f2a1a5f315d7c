"""Products of any number of spins go from the one table of terms into every general layout."""

import jax
import numpy as np
import pytest

import ssmc_jax as ssmc
from ssmc_jax.backends import LaidOut
from ssmc_jax.kernels import Step, Sweep
from ssmc_jax.problems.terms import Terms, offsets
from ssmc_jax.schedules import constant, thermal
from tests.instances import all_sites, gibbs, numbered
from tests.laws import assert_frequencies

VARIABLES = 6


def products(orders):
    """A space of random products, and the energy of each of its sites."""
    rng = np.random.default_rng(1)
    members = [rng.choice(VARIABLES, order, replace=False) for order in orders]
    weights, spins = rng.normal(size=len(orders)), 2 * all_sites(VARIABLES) - 1
    arrays = offsets(np.array(orders)), 2 * np.concatenate(members, dtype=np.int32), weights
    terms = Terms(VARIABLES, *arrays, np.zeros(len(orders), bool), spins=True, constant=0.5)
    energies = 0.5 + weights @ [spins[:, some].prod(axis=1) for some in members]
    return LaidOut(terms, None, bit_sliced=False), energies


@pytest.mark.parametrize("orders", [(3, 3, 3, 3, 1, 3), (1, 2, 3, 4, 5, 6, 2)], ids=str)
@pytest.mark.parametrize("form", ["sequential", "colour"])
def test_sweeps_reach_the_gibbs_law(orders, form):
    (space, energies), kernel = products(orders), Sweep(sweeps=60, form=form)
    result = ssmc.simulate(jax.random.key(0), space, thermal(0.5, 1), kernel=kernel, walkers=9999)
    np.testing.assert_allclose(result.energies, energies[numbered(result.sites)], atol=1e-4)
    assert_frequencies(numbered(result.sites), gibbs(energies, 0.5))


@pytest.mark.parametrize("orders", [(4, 4, 4, 1), (1, 2, 3, 4, 5, 6, 2)], ids=str)
def test_the_step_and_the_space_have_the_same_energies(orders):
    space, energies = products(orders)
    result = ssmc.simulate(jax.random.key(0), space, constant(1, 0, 50), kernel=Step(0.5))
    np.testing.assert_allclose(result.energies, energies[numbered(result.sites)], atol=1e-4)
    np.testing.assert_allclose(space.listed_energies(), energies, atol=1e-4)
