"""The sweeps that the solver runs, whose walkers draw on shared random numbers."""

import jax
import numpy as np
import pytest

import ssmc_jax as ssmc
from ssmc_jax import problems
from ssmc_jax.kernels import Sweep
from ssmc_jax.schedules import thermal
from tests.instances import all_objectives, all_sites, gibbs, numbered, random_clauses, random_ising
from tests.laws import assert_mean, shares

KEY = jax.random.key(0)
# Six variables are in use. Unused ones lower the mean degree, so that some of the six are hubs.
PROBLEMS = {
    "ising": problems.ising(
        {**dict.fromkeys(range(12), 0), 0: 1, 3: -2},
        {(0, 1): 3, (0, 2): -4, (0, 3): 3, (0, 4): 3, (1, 2): 1, (3, 4): -1, (4, 5): 1},
    ),
    "2-sat": problems.maxsat(random_clauses(1, 6, 21, (1, 2)), [1, 1, 3] * 7, variables=24),
    "4-sat": problems.maxsat(random_clauses(2, 6, 24, (2, 3, 4)), [1, 1, 1, 2] * 6, variables=14),
}


def one_sweep_law(energies, order, beta, start):
    law, sites = np.eye(len(energies))[start], np.arange(len(energies))
    for variable in order:
        flipped = sites ^ (1 << variable)
        leaving = law * np.minimum(1, np.exp(-beta * (energies[flipped] - energies))) * 31 / 32
        law = law - leaving + leaving[flipped]
    return law


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_sweep_is_metropolis_and_an_anneal_keeps_gibbs(name):
    problem, walkers = PROBLEMS[name], 256
    space = ssmc.space_of(problem, bit_sliced=True)
    sites = np.pad(all_sites(6), ((0, 0), (0, problem.variables - 6)))
    energies = np.array([problem.objective(site) for site in sites])
    table = space.layouts["BitSliced"].table
    assert table.group_starts[-1] > table.group_starts[-2] > 0

    def final(schedule, start):
        options = {"walkers": walkers, "runs": 600, "start_sites": sites[start]}
        return shares(
            numbered(ssmc.simulate(KEY, space, schedule, kernel="sweep", **options).sites) % 64, 64
        )

    if name == "ising":
        degrees = np.array([14, 4, 5, 6, 5, 1])
    else:
        terms = problem.float_weights.repeat(np.diff(problem.starts))
        degrees = np.bincount(np.abs(problem.literals) - 1, terms)
    order, best = (
        np.argsort(np.searchsorted(table.widths, degrees), kind="stable"),
        energies.argmin(),
    )
    law = one_sweep_law(energies, order, 0.15, best)
    assert_mean(final(thermal(0.15, 1), best)[:, law > 1e-3], law[law > 1e-3])

    law = gibbs(energies, 0.4)
    annealed = final(thermal([0, 0.4], 4), np.arange(walkers) % 64)
    assert_mean(annealed[:, law > 2e-3], law[law > 2e-3], bias=0.5 / walkers)


def test_shared_thresholds_in_floating_point_keep_gibbs():
    problem = random_ising(2, 6, 10)
    law, kernel = gibbs(all_objectives(problem), 0.6), Sweep(sweeps=60, _shared=True)
    # A population fills its 32 lanes, so that the runs are independent.
    result = ssmc.simulate(
        KEY, ssmc.space_of(problem), thermal(0.6, 1), kernel=kernel, walkers=32, runs=2000
    )
    assert_mean(shares(numbered(result.sites), 64)[:, law > 2e-3], law[law > 2e-3])


def test_copies_in_one_byte_part():
    space = ssmc.space_of(random_ising(0, 200, 400, (-1, 1), fields=False), bit_sliced=True)
    options = {"walkers": 256, "start_sites": np.zeros(200, int)}
    sites = ssmc.simulate(KEY, space, thermal(0.5, 2), kernel="sweep", **options).sites[0]
    assert len(np.unique(sites, axis=0)) == 256
