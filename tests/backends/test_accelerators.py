"""What can be checked without a GPU or a TPU: the programs that they would be given."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import ssmc_jax as ssmc
from ssmc_jax import kernels, schedules, trees
from ssmc_jax.ensemble.devices import run_batches
from ssmc_jax.ensemble.measurement import Measurement
from tests.instances import random_ising, random_maxsat

RING = ssmc.Graph(np.roll(np.eye(4), 1, 0), [0, 2, 1, 3])
MAXSAT = ssmc.space_of(random_maxsat(0, 12, 40))
ISING = ssmc.space_of(random_ising(0, 12, 20))
DENSE = ssmc.space_of(random_ising(0, 70, 2400))
LINEAR, THERMAL = schedules.linear(1.0), schedules.thermal([0, 2], 4)

RUNS = {
    **{
        name: ssmc.Simulation(RING, LINEAR, walkers=4, kernel=name)
        for name in kernels._BY_NAME
        if name != "sweep"
    },
    "step on MaxSAT": ssmc.Simulation(MAXSAT, LINEAR, walkers=4, dt=0.01),
    "step on Ising": ssmc.Simulation(ISING, LINEAR, walkers=4, dt=0.01),
    **{
        f"{form} sweep on {type(space).__name__}": ssmc.Simulation(
            space, THERMAL, walkers=4, kernel=kernels.Sweep(form=form)
        )
        for form in ("sequential", "colour")
        for space in (MAXSAT, ISING)
    },
    "dense sweep": ssmc.Simulation(DENSE, THERMAL, walkers=4, kernel="sweep"),
    "uniform sweep": ssmc.Simulation(
        ISING, LINEAR, walkers=4, kernel=kernels.Sweep(rule="uniform")
    ),
    **{name: trees.Search(trees.waterfall(4), name, walkers=4) for name in trees.METHODS},
}


def lowered(function, *arguments):
    """One module that holds the code for both platforms. Export refuses any host callback."""
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(
        lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))
    )
    return jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()


def lines_in_loops(module):
    """Every line inside a loop, with those of the functions that it calls."""
    module = re.sub(
        r"func\.func private @chlo.scan.*?\n  \}", "", module, flags=re.S
    )  # JAX's own loop
    functions = dict(re.findall(r"func\.func \w+ @(\S+?)\((.*?)\n  \}", module, re.S))
    pending = [body for _, body in re.findall(r"\n( +)\} do \{(.*?)\n\1\}", module, re.S)]
    assert pending
    while pending:
        body = pending.pop()
        yield from body.splitlines()
        pending += [functions.pop(name, "") for name in re.findall(r"call @(\S+?)\(", body)]


def wide_values(module):
    """JAX's own keys count in 64 bits, which is one reason that loops use the counter hash."""
    values = (re.sub(r"<\{.*\}>", "", line) for line in lines_in_loops(module))  # no attributes
    return [line for line in values if re.search(r"tensor<\S*[fi]64>", line)]


@pytest.mark.parametrize("name", RUNS)
def test_every_kernel_lowers_without_callbacks_or_wide_types(name):
    with jax.enable_x64(False):
        keys = jax.random.split(jax.random.key(0), 2)
        module = lowered(lambda run, keys: jax.vmap(run)(keys), RUNS[name], keys)
    assert not wide_values(module)


def test_the_checked_and_the_sharded_entry_points_lower():
    key, mesh = jax.random.key(0), Mesh(jax.devices()[:1], ("runs",))
    job = Measurement(key, RUNS["lazy"], {"p": ssmc.reducers.successes("reached")})

    def both(key, job, number, rounds):
        chunk = run_batches(job, number, number, rounds, mesh=mesh, batch=2, slots=2)
        return chunk, ssmc.simulate(key, RING, LINEAR, walkers=4, runs=2).sites

    with jax.enable_x64(False):
        module = lowered(both, key, job, np.uint32(0), np.int32(1))
    assert all("ui64" in line for line in wide_values(module))  # the loop over runs makes keys


def test_the_checks_see_a_wide_type_and_a_callback():
    def loop(body):
        return lambda x: jax.lax.while_loop(lambda x: x < 9, jax.jit(body), x)

    with jax.enable_x64(True):
        assert wide_values(
            lowered(loop(lambda x: (x.astype(float) + 1).astype("f4")), np.float32(1))
        )
    with pytest.raises((NotImplementedError, ValueError), match="callback"):
        lowered(loop(lambda x: jax.pure_callback(np.exp, x, x)), np.float32(1))


@pytest.mark.parametrize("name", RUNS)
def test_every_kernel_traces_with_x64_and_a_legacy_key(name):
    with jax.enable_x64(True):
        result = jax.eval_shape(lambda run, key: run(key), RUNS[name], jax.random.PRNGKey(0))
    floats = {leaf.dtype.name for leaf in jax.tree.leaves(result) if leaf.dtype.kind == "f"}
    assert floats <= {"float64"} and result.fault.shape == ()


def test_x64_and_the_kind_of_key_leave_the_walk_alone():
    def sites(key, x64):
        with jax.enable_x64(x64):
            return np.asarray(ssmc.simulate(key, RING, LINEAR, walkers=8, runs=4, dt=0.125).sites)

    typed = sites(jax.random.key(3), False)
    np.testing.assert_array_equal(sites(jax.random.PRNGKey(3), True), typed)
    assert (sites(jax.random.key(4), False) != typed).any()
