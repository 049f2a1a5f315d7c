"""Each fault is reported by name: from a plain call, from inside `jit`, and from `sample`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmc_jax as ssmc
from ssmc_jax import reducers

KEY = jax.random.key(0)
KEPT = {"best": reducers.mean("best_energy")}


class Line(ssmc.Space):
    """Walkers go right from 0, so they meet the values at site 2 only inside the loop."""

    energy_at_two: float
    rate_at_two: float

    def random_site(self, key):
        return jnp.int32(0)

    def energy(self, site):
        return jnp.where(site == 2, self.energy_at_two, 0)

    def out_rate(self, site):
        return jnp.where(site == 2, self.rate_at_two, 5)

    def neighbour(self, key, site):
        return site + 1


OPTIONS = {"schedule": ssmc.schedules.constant(1, 1, 2.0), "walkers": 4, "dt": 0.1}
FAULTS = {
    "NaN energy": Line(np.nan, 1.0),
    "negative rate": Line(0.0, -1.0),
    "time step too large": Line(0.0, 11.0),
}


def plainly(space, **options):
    return ssmc.simulate(KEY, space, runs=2, **OPTIONS | options)


@jax.jit
def under_jit(space):
    return plainly(space).sites


def streamed(space):
    return ssmc.sample(KEY, ssmc.Simulation(space, **OPTIONS), KEPT, runs=2)


@pytest.mark.parametrize("call", [plainly, under_jit, streamed])
def test_faults_are_named(call):
    for name, space in FAULTS.items():
        with pytest.raises((ssmc.SimulationError, jax.errors.JaxRuntimeError), match=name):
            jax.block_until_ready(call(space))
    jax.block_until_ready(call(Line(1.0, 1.0)))


def test_an_unchecked_fault_spoils_the_numbers():
    result = plainly(FAULTS["negative rate"], check=False)
    assert np.isnan(result.best_energy).all()
    with pytest.raises(ssmc.SimulationError, match="negative rate"):
        ssmc.check(result)


def test_sample_sees_a_fault_inside_a_compound_result():
    run = ssmc.Simulation(FAULTS["negative rate"], **OPTIONS)
    steps = {"steps": reducers.mean(lambda pair: pair[0].steps)}
    with pytest.raises(ssmc.SimulationError, match="run 5: negative rate"):
        ssmc.sample(KEY, lambda key: (run(key), 1), steps, runs=1, first_run=5)


@pytest.mark.parametrize(
    "request_",
    [
        lambda: plainly(Line(1.0, 1.0), walkers=10**13),
        lambda: jax.jit(lambda space: plainly(space, walkers=10**13))(Line(1.0, 1.0)),
        lambda: ssmc.trees.search(KEY, ssmc.trees.comb(3), runs=10**14),
        lambda: ssmc.sample(
            KEY, lambda key: jnp.ones(10**14), {"m": reducers.mean(jnp.sum)}, runs=1
        ),
    ],
    ids=["simulate", "jit", "search", "sample"],
)
def test_a_request_beyond_memory_is_refused(request_):
    with pytest.raises(ssmc.TooLargeError, match=r"request beyond memory.* GiB"):
        request_()
