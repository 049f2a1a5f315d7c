"""Products of any order go from the one table of terms into every layout."""

import jax
import numpy as np
import pytest

import ssmc_jax as ssmc
from ssmc_jax.kernels import Step, Sweep
from ssmc_jax.schedules import constant, thermal
from tests.instances import all_objectives, gibbs, numbered
from tests.laws import assert_frequencies

KEY, MIXED = jax.random.key(0), (1, 2, 3, 4, 5, 6, 2)


def products(vartype, orders, whole=False):
    rng = np.random.default_rng(1)
    weights = rng.choice([-2, -1, 1], len(orders)) if whole else rng.normal(size=len(orders))
    keys = [tuple(rng.choice(6, order, replace=False)) for order in orders]
    return ssmc.problems.polynomial(dict(zip(keys, weights, strict=True)), vartype, offset=3)


def assert_gibbs(problem, kernel, walkers, runs, **options):
    space, energies = ssmc.space_of(problem, **options), all_objectives(problem)
    result = ssmc.simulate(KEY, space, thermal(0.4, 1), kernel=kernel, walkers=walkers, runs=runs)
    np.testing.assert_allclose(result.energies, energies[numbered(result.sites)], atol=1e-4)
    assert_frequencies(numbered(result.sites), gibbs(energies, 0.4))


@pytest.mark.parametrize(
    ("vartype", "orders"), [("SPIN", (3, 3, 3, 3, 1, 3)), ("SPIN", MIXED), ("BINARY", MIXED)]
)
@pytest.mark.parametrize("form", ["sequential", "colour"])
def test_sweeps_reach_the_gibbs_law(vartype, orders, form):
    assert_gibbs(products(vartype, orders), Sweep(sweeps=60, form=form), 9999, 1)


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_bit_sliced_sweeps_reach_the_gibbs_law(vartype):
    problem = products(vartype, (1, 2, 3, 4, 3, 4, 3), whole=True)
    assert_gibbs(problem, Sweep(sweeps=60), 1, 5000)


@pytest.mark.parametrize(
    ("vartype", "orders"), [("SPIN", (4, 4, 4, 1)), ("SPIN", MIXED), ("BINARY", (1, 2, 3, 3))]
)
def test_the_step_and_the_space_have_the_problems_energies(vartype, orders):
    problem = products(vartype, orders)
    space, energies = ssmc.space_of(problem), all_objectives(problem)
    result = ssmc.simulate(KEY, space, constant(1, 0, 50), kernel=Step(0.5))
    np.testing.assert_allclose(result.energies, energies[numbered(result.sites)], atol=1e-4)
    np.testing.assert_allclose(space.listed_energies(), energies, atol=1e-4)
