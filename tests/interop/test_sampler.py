import os
import subprocess
import sys
import unittest

import dimod
import dimod.testing
import numpy as np
import pytest

import ssmc_jax as ssmc


def glass(variables=12, vartype="SPIN"):
    random = np.random.default_rng(0)
    names = [f"s{k}" for k in range(variables)]
    couplings = {(a, b): random.normal() for k, a in enumerate(names) for b in names[:k]}
    return dimod.BQM({name: random.normal() for name in names}, couplings, 1.5, vartype)


def sample(model, **options):
    return ssmc.SSMCSampler().sample(model, **{"seed": 0} | options)


def rows(samples):
    return [dict(row) for row in samples.samples(sorted_by=None)]


@dimod.testing.load_sampler_bqm_tests(ssmc.SSMCSampler)
class TestDimodsOwn(unittest.TestCase):
    def test_interface(self):
        dimod.testing.assert_sampler_api(ssmc.SSMCSampler())


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_reads_find_the_ground_state(vartype):
    model = glass(vartype=vartype)
    samples = sample(model, num_reads=8)
    assert len(samples) == 8
    assert samples.first.energy == pytest.approx(dimod.ExactSolver().sample(model).first.energy)


def test_reads_are_independent():
    """Without fields, each read lands on a state or on its mirror image by a fair coin."""
    chain = dimod.BQM({}, {(k, k + 1): -1 for k in range(11)}, 0, "SPIN")
    signs = sample(chain, num_reads=512, num_sweeps=30).record.sample[:, 0].astype(float)
    products = [signs, *(signs * np.roll(signs, lag) for lag in (1, 2, 8, 32))]
    assert np.abs(np.mean(products, axis=1)).max() < 4 / np.sqrt(512)


def test_the_seed_fixes_the_answer_whatever_the_order_of_variables():
    model, options = glass(), {"num_reads": 8, "num_sweeps": 1}
    backwards = dimod.BQM("SPIN")
    backwards.add_linear_from(reversed(list(model.linear.items())))
    backwards.add_quadratic_from((b, a, bias) for a, b, bias in model.iter_quadratic())
    assert rows(sample(model, **options)) == rows(sample(backwards, **options))
    assert rows(sample(model, **options)) != rows(sample(model, **options, seed=1))


def test_a_drawn_seed_is_kept():
    first = sample(glass(), num_reads=8, num_sweeps=1, seed=None)
    assert rows(first) == rows(sample(glass(), num_reads=8, num_sweeps=1, seed=first.info["seed"]))


def test_the_hash_seed_changes_nothing():
    script = (
        "import ssmc_jax as ssmc\n"
        "names = {*'abcdefghi', 3, ('x', 1), frozenset('pq')}\n"
        "pairs = {(a, b): 1 for a in names for b in names if a != b}\n"
        "found = ssmc.SSMCSampler().sample_ising({}, pairs, num_reads=8, num_sweeps=1, seed=0)\n"
        "print([[int(row[name]) for name in 'abcdefghi'] for row in found.samples(sorted_by=None)])"
    )
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    }
    assert len(outputs) == 1


@pytest.mark.parametrize("biases", [{}, {"a": 0}, {"a": 2}, {"a": 0, "b": 0, ("c", 1): 0}])
def test_degenerate_models(biases):
    samples = sample(dimod.BQM(biases, {}, 7, "SPIN"), num_reads=8)
    assert set(samples.variables) == set(biases)
    assert samples.record.energy.tolist() == [7 - sum(biases.values())] * 8


def test_a_read_ends_no_worse_than_its_initial_state():
    model = glass()
    lowest = dimod.ExactSolver().sample(model).truncate(8)
    samples = sample(
        model, initial_states=lowest.change_vartype("BINARY", inplace=False), num_sweeps=1
    )
    assert (samples.record.energy <= lowest.record.energy + 1e-5).all()


def test_too_few_initial_states_are_extended():
    model, states = glass(2), [{"s1": 1, "s0": -1}, {"s1": -1, "s0": -1}]
    options = {"initial_states": states, "num_reads": 4, "num_sweeps": 0}
    assert rows(sample(model, **options, initial_states_generator="tile")) == states * 2
    assert rows(sample(model, **options))[:2] == states
    with pytest.raises(ValueError, match="too few"):
        sample(model, **options, initial_states_generator="none")


def test_the_time_limit_ends_an_endless_anneal():
    samples = sample(glass(), num_reads=8, num_sweeps=10**9, time_limit=0.05)
    assert 1 <= len(samples) <= 8
    dimod.testing.assert_sampleset_energies(samples, glass())


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"num_reads": 0}, ValueError),
        ({"num_sweeps": 1.5}, TypeError),
        ({"seed": -1}, ValueError),
        ({"time_limit": float("nan")}, ValueError),
        ({"initial_states": {"s0": 1}}, ValueError),
        ({"initial_states": {"s0": 1, "s1": 2}}, ValueError),
        ({"initial_states": {"s0": 1, "s1": 1, "other": 1}}, ValueError),
    ],
)
def test_a_bad_option_is_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        sample(glass(2), **options)


def test_another_samplers_option_is_ignored_with_a_warning():
    with pytest.warns(dimod.exceptions.SamplerUnknownArgWarning, match="beta_range"):
        sample(glass(2), num_sweeps=0, beta_range=(0.1, 1))
