import itertools
import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

from ssmc_jax import InputError, schedules

STORABLE = {
    "linear": schedules.linear(4.0),
    "piecewise": schedules.piecewise_linear([1, 0.1, 0.3], [0, 1 / 3, 2, 1], 3.0),
    "geometric": schedules.geometric([1, 0.01], [0.1, 1, 2], 2.0),
    "constant": schedules.constant(0.5, 2, 1.5),
    "staged": schedules.staged(3, b=2),
    "thermal": schedules.thermal([0, 1, 3], 200, selection=[1, 0.5]),
}


@pytest.mark.parametrize(
    ("name", "time", "expected"),
    [
        ("linear", 1, (0.75, 0.25)),
        ("linear", 4, (0, 1)),
        ("piecewise", 1.5, (0.1, 7 / 6)),
        ("geometric", 1, (0.1, 1)),
        ("staged", 2.5, (1, 2)),
        ("thermal", 150, (1, 0.02 * 0.625)),
    ],
)
def test_values(name, time, expected):
    assert_allclose(STORABLE[name].at(time), expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["piecewise", "geometric", "constant"])
def test_beta_is_the_integral_of_b(name):
    schedule = STORABLE[name]
    times = np.linspace(0, 0.8 * schedule.duration, 2001)
    expected = integrate.trapezoid(jax.vmap(schedule.at)(times)[1], times)
    assert schedule.beta(times[-1]) == pytest.approx(expected, rel=1e-3)


def test_thermal_deaths_are_a_share_of_the_cooling():
    assert STORABLE["thermal"].death_strength(100.0, 150.0) == pytest.approx(0.75 * (2 - 1))


def test_corners_are_the_inner_knots_and_stage_borders():
    assert_allclose(STORABLE["piecewise"].corners, [1 / 3, 1 / 2, 2 / 3])
    assert_allclose(STORABLE["staged"].corners, [1 / 3, 2 / 3])
    assert len(STORABLE["linear"].corners) == 0


def test_a_function_has_traced_parameters():
    schedule = schedules.from_function(lambda t, p: (1, p["gain"] * t**2), 2.0, {"gain": 3.0})
    assert jax.grad(lambda s: s.at(2.0)[1])(schedule).parameters["gain"] == 4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: schedules.linear(0), "duration must be finite and above 0"),
        (lambda: schedules.linear([1, 2]), "one number"),
        (lambda: schedules.piecewise_linear([1, -1], 1, 1), "negative rate"),
        (lambda: schedules.piecewise_linear([], 1, 1), "list of numbers"),
        (lambda: schedules.geometric([1, 0], 1, 1), "above 0"),
        (lambda: schedules.thermal([2, 1], 10), "falling β"),
        (lambda: schedules.family(STORABLE["linear"], fixed_cost=True), "fixed_cost"),
        (lambda: schedules.family(STORABLE["linear"], 2, fixed_ends=True), "knots"),
        (lambda: schedules.family(STORABLE["thermal"], fixed_cost="total"), "its duration"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def members(family, count=64):
    """The first is at `initial`, and the rest far from it."""
    rng, spreads = np.random.default_rng(0), np.linspace(0, 5, count)[:, None]
    parameters = jax.tree.map(
        lambda x: x + spreads * rng.normal(size=(count, len(x))), family.initial
    )
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(family))(parameters))


@pytest.mark.parametrize(
    ("monotone", "fixed_ends", "cost"),
    [*itertools.product([False, True], [False, True], ["instant", "total"]), (True, False, None)],
)
def test_every_member_of_a_family_keeps_its_constraints(monotone, fixed_ends, cost):
    start = schedules.linear(3.0)
    found = members(
        schedules.family(start, 5, monotone=monotone, fixed_ends=fixed_ends, fixed_cost=cost)
    )
    a, b = found.a, found.b
    assert_allclose([a[0], b[0]], [np.linspace(1, 0, 5), np.linspace(0, 1, 5)], atol=0.03)
    assert min(a.min(), b.min()) >= 0 and (found.duration == 3).all() and np.ptp(b[:, 2]) > 0.5
    assert ((np.diff(a) <= 1e-6).all() and (np.diff(b) >= -1e-6).all()) == monotone
    assert np.allclose([a[:, 0], b[:, -1]], 1) == np.allclose([a[:, -1], b[:, 0]], 0) == fixed_ends
    assert np.allclose(a + b, 1) == (cost == "instant")
    assert np.allclose(np.trapezoid(a + b), 4) == (cost is not None)


def test_a_family_with_fixed_moves_varies_only_b():
    found = members(schedules.family(schedules.linear(3.0), 3, fixed_cost="moves"))
    assert (found.a == [1, 0.5, 0]).all() and np.ptp(found.b, axis=0).all()


def test_thermal_families_never_warm_while_they_select():
    found = members(schedules.family(schedules.thermal([0.5, 3], 50), 33, fixed_ends=True))
    assert (np.diff(found.betas) >= 0).all() and (found.betas[:, [0, -1]] == [0.5, 3]).all()
    assert np.ptp(found.selection) > 0
    free = members(schedules.family(schedules.thermal([0.5, 3], 50, selection=0), 5))
    assert (np.diff(free.betas) < 0).any() and not free.selection.any()


@pytest.mark.parametrize("name", STORABLE)
def test_a_saved_schedule_loads_exactly(name, tmp_path):
    schedules.save(STORABLE[name], tmp_path / "s.json")
    assert json.loads((tmp_path / "s.json").read_text())["version"] == 1
    jax.tree.map(assert_array_equal, schedules.load(tmp_path / "s.json"), STORABLE[name])


def document(**changes):
    fields = {"format": "ssmc-schedule", "version": 1, "kind": "piecewise-linear"}
    return json.dumps(fields | {"duration": 2, "a": [1, 0], "b": 1} | changes).encode()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"", "s.json:1: not JSON"),
        (b"\xff\xfe\xfd", "cannot be read as JSON"),
        (b"[" * 10**5, "not a schedule|not JSON"),
        (b"[1]", "not a schedule"),
        (document(version=2), "version 2"),
        (document(kind=["\x1b[2J"]), r"unknown kind \['\\x1b"),
        (document(beta=1), "no field 'beta'"),
        (document(a=None), 'numbers under "a"'),
        (document(a=[1, "2"]), 'numbers under "a"'),
        (document(a=[1, float("nan")]), "finite"),
        (document(duration=10**400), "too large"),
        (document(kind="staged", a=1, count=1.5), "whole number"),
    ],
    ids=range(12),
)
def test_a_bad_file_is_refused_with_its_name(text, message, tmp_path):
    (tmp_path / "s.json").write_bytes(text)
    with pytest.raises(InputError, match=message) as caught:
        schedules.load(tmp_path / "s.json")
    assert str(caught.value).startswith(str(tmp_path))


def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "s.json"
    path.write_text("earlier")
    with pytest.raises(TypeError, match="cannot be saved"):
        schedules.save(schedules.from_function(lambda t: (1, t), 1.0), path)
    with pytest.raises(ValueError, match="finite"):
        schedules.save(STORABLE["linear"].replace(a=jnp.array([1, jnp.nan])), path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        schedules.save(STORABLE["linear"], path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]
