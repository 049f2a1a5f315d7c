import jax
import numpy as np
import pandas
import pytest

import ssmc_jax as ssmc
from ssmc_jax import reducers
from ssmc_jax.ensemble import grids
from tests.toys import KEY, toy, toy_values

pytestmark = pytest.mark.usefixtures("quick_compilation")

MEAN = {"x": reducers.mean()}


def scaled_toy(scale, key):
    return scale * toy(key)["x"]


def build(scale, repeat=0):
    return jax.tree_util.Partial(scaled_toy, float(scale))


def timeless(rows):
    return [row | {"seconds": 0} for row in rows]


def test_rows_are_tidy():
    axes = {"scale": np.array([1, 4]), "repeat": {"first": object(), "second": object()}}
    frame = pandas.DataFrame(ssmc.sample_grid(KEY, build, axes, MEAN, runs=50, same_key=True))
    assert list(frame.columns[:5]) == ["scale", "repeat", "x", "x_low", "x_high"]
    assert list(frame.repeat) == ["first", "second"] * 2 and list(frame.runs) == [50] * 4
    np.testing.assert_allclose(frame.x, frame.scale * toy_values(5000)["x"][:50].mean(dtype=float))


def test_points_are_independent_and_survive_a_growing_grid(tmp_path):
    def rows(scales, **options):
        axes = {"scale": scales, "repeat": [0, 1]}
        return timeless(ssmc.sample_grid(KEY, build, axes, MEAN, runs=50, **options))

    small = rows([1, 2])
    assert small[0]["x"] != small[1]["x"]
    assert rows([2.0], checkpoint=tmp_path / "grid") == small[2:]
    assert rows([3, 1, 2], checkpoint=tmp_path / "grid")[2:] == small
    assert len(list((tmp_path / "grid").iterdir())) == 6


def test_schedules_and_instances_of_one_shape_are_vmapped(monkeypatch, caplog):
    def simulation(energies, schedule):
        return ssmc.Simulation(ssmc.Graph(1 - np.eye(3), energies), schedule, walkers=4, dt=0.1)

    def rows(**options):
        schedules = [ssmc.schedules.linear(1.0), ssmc.schedules.linear(2.0)]
        axes = {"energies": [[0, 1, 2], [3, 0, 1]], "schedule": schedules}
        kept = {"sites": reducers.histogram("sites", 3)}
        found = ssmc.sample_grid(KEY, simulation, axes, kept, runs=16, **options)
        return [[row[f"sites[{site}]_count"] for site in range(3)] for row in found]

    calls, together = [], grids._side_by_side
    monkeypatch.setattr(grids, "_side_by_side", lambda *a: calls.append(a[0]) or together(*a))
    joined = rows()
    with jax.log_compiles():
        assert rows(time_limit=1e9) == joined  # which takes the points one by one
    assert [len(group) for group in calls] == [4]
    assert caplog.text.count("Finished XLA compilation of jit(run_batches)") == 1


def test_reducers_may_depend_on_the_point():
    def kept(scale):
        return {"p": reducers.successes(lambda x: x < scale / 2)}

    rows = ssmc.sample_grid(KEY, build, {"scale": [1, 8]}, kept, runs=50, same_key=True)
    assert [row["p_count"] for row in rows] == [(toy_values(5000)["x"][:50] < 0.5).sum()] * 2


@pytest.mark.parametrize(
    ("axes", "cause"),
    [
        ({"scale": 1}, "list or a dict"),
        ({"scale": []}, "at least one"),
        ({"scale": [1, 1]}, "none twice"),
        ({"x": [1]}, "two columns would be called 'x'"),
    ],
)
def test_bad_axes_are_named(axes, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        ssmc.sample_grid(KEY, lambda **point: build(1), axes, MEAN, runs=5)
