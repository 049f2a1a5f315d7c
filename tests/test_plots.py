"""Each plot is read back from its axes."""

import matplotlib.figure
import numpy as np
import pandas
import pytest

import ssmc_jax as ssmc
from ssmc_jax import plots, reducers


@pytest.fixture
def ax():
    return matplotlib.figure.Figure().subplots()


def result_with(**fields):
    return ssmc.Result(**dict.fromkeys(ssmc.Result.__dataclass_fields__) | fields)


def test_energy_trace(ax):
    records = np.array([[[4, 2], [1, 1]], [[6, 0], [3, np.nan]]])
    plots.energy_trace(result_with(records=records, times=np.array([[0, 2], [0, 4]])), ax=ax)
    mean, lowest = (line.get_xydata() for line in ax.lines)
    np.testing.assert_allclose([mean, lowest], [[[0, 3], [3, 5 / 3]], [[0, 1], [3, 2]]])
    with pytest.raises(ValueError, match="record the energies"):
        plots.energy_trace(result_with())


def test_population_numbers_bit_strings_and_skips_dead_slots(ax):
    sites, alive = np.array([[[1, 0], [0, 1]], [[1, 0], [1, 1]]]), np.array([[1, 1], [1, 0]], bool)
    plots.population(result_with(sites=sites, alive=alive), [0.1, 0.6, 0.3, 0], ax=ax)
    assert [bar.get_height() for bar in ax.patches] == [0, 0.75, 0.25, 0]
    assert list(ax.lines[-1].get_ydata()) == [0.1, 0.6, 0.3, 0]


def test_population_of_a_histogram(ax):
    shares = np.array([0.25, 0.75])
    found = reducers.Histogram(shares, shares - 0.1, shares + 0.2, None, np.array([0, 1, 3]), 0)
    bars = plots.population(found, ax=ax).collections[0].get_segments()
    np.testing.assert_allclose(bars, [[[0.5, 0.15], [0.5, 0.45]], [[2, 0.65], [2, 0.95]]])
    with pytest.raises(ValueError, match="there are 2 sites"):
        plots.population(found, [1.0])


def test_success_curve_shows_a_bound_for_no_success_and_keeps_labels_as_text(ax):
    label = r"_$\nonsense$"
    rows = [
        {"depth": depth, "kind": label, "p": p, "p_low": p / 2, "p_high": p + 0.01}
        for depth, p in ((8, 0.1), (16, 0), (4, 0.5))
    ]
    plots.success_curve(pandas.DataFrame(rows), "depth", "p", by="kind", ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[4, 0.5], [8, 0.1]]
    assert ax.lines[-1].get_xydata().tolist() == [[16, 0.01]]
    ax.figure.draw_without_rendering()  # a formula would fail to parse here
    assert len(ax.get_legend().get_texts()) == 1
    with pytest.raises(ValueError, match="no column 'success'"):
        plots.success_curve(rows, "depth")


def test_walkers_on_tree(ax):
    tree = ssmc.trees.from_parents([-1, 0, 0, 1, 1], goal=4)
    edges, _, walkers, goals = plots.walkers_on_tree(tree, [2, 3, 3, 3], ax=ax).collections
    assert len(edges.get_segments()) == 4
    assert walkers.get_offsets().tolist() == [[2.5, 1], [0.5, 2]]
    assert walkers.get_sizes()[1] == 3 * walkers.get_sizes()[0]
    assert goals.get_offsets().tolist() == [[1.5, 2]]
    with pytest.raises(ValueError, match="0 to 4"):
        plots.walkers_on_tree(tree, [5])


def test_schedule(ax):
    a, b, beta = plots.schedule(ssmc.schedules.linear(4.0), beta=True, ax=ax).lines
    t = a.get_xdata()
    drawn = [line.get_ydata() for line in (a, b, beta)]
    np.testing.assert_allclose(drawn, [1 - t / 4, t / 4, t**2 / 8], atol=1e-5)


def test_thermodynamics(ax):
    estimate = ssmc.stats.Estimate(*np.array([[1.0, 2], [0, 1], [2, 4]]))
    fields = dict.fromkeys(ssmc.Thermodynamics.__dataclass_fields__)
    found = ssmc.Thermodynamics(**fields | {"betas": [0, 0.5], "observables": {"$m": estimate}})
    plots.thermodynamics(found, "$m", [1, 3], ax=ax)
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[0, 1], [0.5, y]] for y in (2, 3)]
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == 4 and ax.get_ylabel() == r"\$m"
    with pytest.raises(ValueError, match="unknown quantity 'overlap'"):
        plots.thermodynamics(found, "overlap")


def test_ground_state(ax):
    fields = dict.fromkeys(ssmc.GroundState.__dataclass_fields__)
    fields |= {"trace": np.array([[9.0, 3, 2]] * 3), "trace_rounds": np.array([2, 8, 20])}
    found = ssmc.GroundState(**fields | {"energy": (1, 0, 2), "transient": 10, "rounds": 20})
    measured, corrected, exact = plots.ground_state(found, 1.5, ax=ax).lines
    assert measured.get_xydata().tolist() == [[8, 3], [20, 2]] and exact.get_ydata()[0] == 1.5
    assert corrected.get_xydata().tolist() == [[10, 1], [30, 1]]
