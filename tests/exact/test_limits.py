import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssmc_jax as ssmc
from ssmc_jax import exact, schedules, trees
from tests.exact.references import RING, random_rates


def star(weights, energy):
    """ψ after unit time from the parent, on four sites so that one program serves all."""
    rates = np.zeros((4, 4))
    rates[0, 1 : len(weights) + 1] = weights
    graph = ssmc.Graph(rates + rates.T, [energy, 0, 0, 0])
    return exact.heat_flow(graph, schedules.constant(1, 1, 1.0), [1, 0, 0, 0]).mass


def test_reference_values_of_the_closed_forms():
    assert_allclose(exact.one_child(10, 1), [0.00395877, 0.03982688], atol=6e-9)
    assert_allclose(exact.two_children(10, 1), [0.00693517, 0.03873508], atol=6e-9)
    assert exact.one_child(0, 0) == (1, 0)


@pytest.mark.parametrize("energy", [0, 3, 1e3, 1e6])
def test_the_closed_forms_solve_the_heat_equation(energy):
    assert_allclose(exact.one_child(energy, 0.7), star([0.7], energy)[:2], rtol=1e-6)
    assert_allclose(exact.two_children(energy, 0.7), star([0.7, 0.7], energy)[:2], rtol=1e-6)


def test_second_order_terms_of_three_children():
    weights, energy = np.array([0.3, 1, 2]), 1e4
    mass = star(weights, energy)
    excess = mass - np.append(0, weights * np.exp(-weights) / energy)
    assert_allclose(energy**2 * excess, [0.976, -0.060, 0.500, 1.260], atol=6e-4)


def test_the_staged_process_approaches_its_limit_as_one_over_e():
    tree = trees.waterfall(4)
    tree = tree.with_rates(weights=np.linspace(0.3, 2, tree.size))
    limit = exact.limit_process(tree)

    def distance(energy):
        laws = exact.heat(tree.with_rates(energy_drop=energy), schedules.staged(4), times=range(5))
        return np.abs(laws - limit).sum()

    assert distance(1e6) < 1e-4
    assert distance(1e4) / distance(1e6) == pytest.approx(100, rel=0.01)


def test_the_limit_needs_stages(ring):
    with pytest.raises(TypeError, match="stages"):
        exact.limit_process(ring)


def test_the_drift_is_the_generator_applied_to_the_counts():
    graph = ssmc.Graph(random_rates(0, 3), [0.5, 2, 1])
    states, matrix = exact.generator(graph, 4, a=0.6, b=1.7)
    counts = (states[:, :, None] == np.arange(3)).sum(axis=1)
    assert_allclose(matrix.sum(axis=0), 0, atol=1e-12)
    assert_allclose(exact.drift(graph, counts, a=0.6, b=1.7), matrix.T @ counts, atol=1e-12)


def test_the_generator_of_two_walkers_on_two_sites():
    states, matrix = exact.generator(ssmc.Graph([[0, 1], [2, 0]], [10, 30]), 2)
    assert states.tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert matrix.toarray()[:, 1].tolist() == [1 + 30, -43, 0, 2 + 10]


def test_populations_that_make_no_sense_are_refused(ring):
    with pytest.raises(ssmc.TooLargeError, match=r"4\^9 states.*65,536"):
        exact.generator(ring, 9)
    with pytest.raises(ValueError, match="shift the energies"):
        exact.generator(ssmc.Graph(RING, [0, -1, 0, 0]), 2)
    with pytest.raises(ValueError, match="two walkers"):
        exact.drift(ring, [1, 0, 0, 0])
