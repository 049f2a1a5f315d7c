import itertools
import warnings
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import ssmc_jax as ssmc
from ssmc_jax import reducers, stats
from ssmc_jax.core.randomness import run_key
from ssmc_jax.ensemble import streaming
from tests.toys import KEPT, KEY, numbers, toy, toy_values

pytestmark = pytest.mark.usefixtures("quick_compilation")


def every(of, *shape):
    """A reducer that keeps each run's value, in order."""
    return reducers.custom(of, lambda kept, new: np.concatenate([kept, new]), np.zeros((0, *shape)))


def test_runs_are_those_of_simulate():
    space, schedule = ssmc.Graph(1 - np.eye(3), [0, 2, 1]), ssmc.schedules.linear(1.0)
    options = {
        "walkers": 4,
        "dt": 0.1,
        "record": lambda now: now.energies.max(),
        "record_points": 3,
    }
    kept = {"sites": every("sites", 4), "all": reducers.first_hit(lambda run: run.records <= 0)}
    found = ssmc.sample(KEY, ssmc.Simulation(space, schedule, **options), kept, runs=70, chunk=16)
    result = ssmc.simulate(KEY, space, schedule, runs=100, **options)
    np.testing.assert_array_equal(found["sites"], result.sites[:70])
    assert found["all"].count[-1] == (result.records[:70] <= 0).any(axis=1).sum() > 0
    np.testing.assert_allclose(found["all"].times, [0, 0.5, 1], atol=1e-6)


def test_chunk_size_changes_no_digit():
    whole = numbers(ssmc.sample(KEY, toy, KEPT, runs=5000))
    assert numbers(ssmc.sample(KEY, toy, KEPT, runs=5000, chunk=37)) == whole


def test_run_numbers_carry_past_32_bits():
    found = ssmc.sample(KEY, toy, {"x": every("x")}, runs=4, first_run=2**32 - 2)
    low, high = np.uint32([2**32 - 2, 2**32 - 1, 0, 1]), np.uint32([0, 0, 1, 1])
    expected = jax.jit(jax.vmap(lambda *number: toy(run_key(KEY, *number))["x"]))(low, high)
    np.testing.assert_array_equal(found["x"], expected)
    assert found["x"][2] != toy_values(5000)["x"][0]


def test_a_legacy_key_gives_the_same():
    typed, legacy = (ssmc.sample(k, toy, KEPT, runs=5000) for k in (KEY, jax.random.PRNGKey(7)))
    assert numbers(typed) == numbers(legacy)


@pytest.mark.parametrize("limit", [{"precision": 0.15}, {"tolerance": 0.03}])
def test_precision_stops_at_one_run_whatever_the_chunks(limit):
    found = ssmc.sample(KEY, toy, KEPT, runs=5000, **limit)
    assert numbers(found) == numbers(ssmc.sample(KEY, toy, KEPT, chunk=37, **limit))
    won = found["won"]
    wanted = limit.get("tolerance", 0.15 * won.value)
    assert (found.stopped_by, found.anytime) == ("precision", True)
    assert 0.9 * wanted < (won.high - won.low) / 2 <= wanted
    assert won.count == toy_values(5000)["won"][: found.runs].sum()
    assert (won.value, won.low, won.high) == stats.proportion(won.count, won.runs, method="anytime")


def test_a_mean_that_is_still_zero_is_not_precise():
    kept = {"rare": reducers.mean(lambda result: result["x"] < 0)}
    assert ssmc.sample(KEY, toy, kept, runs=2000, precision=0.1).stopped_by == "runs"


def test_a_job_that_may_never_end_says_so(monkeypatch):
    monkeypatch.setattr(streaming, "_PATIENCE_SECONDS", 0)
    kept = {"never": reducers.successes(lambda result: result["x"] < 0)}
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match="still 0"):
        ssmc.sample(KEY, toy, kept, precision=0.1, progress=lambda _: pytest.fail("it went on"))


def test_time_limit(monkeypatch):
    monkeypatch.setattr(streaming, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    seen = []
    found = ssmc.sample(KEY, toy, KEPT, time_limit=20, chunk=37, progress=seen.append)
    assert (found.stopped_by, found.anytime) == ("time_limit", True)
    assert seen[-2].seconds < 20 <= found.seconds + 1
    assert [one.stopped_by for one in seen[-2:]] == [None, "time_limit"]
    assert found["won"].count == toy_values(5000)["won"][: found.runs].sum()


def test_the_bar_shows_only_when_wanted(capsys):
    ssmc.sample(KEY, toy, KEPT, runs=5000)
    assert capsys.readouterr() == ("", "")
    ssmc.sample(KEY, toy, KEPT, runs=5000, progress=True)
    out, err = capsys.readouterr()
    assert out == "" and "100%" in err and "5,000 runs" in err


def test_names_stay_text_in_tables():
    found = ssmc.sample(KEY, toy, {"<b>\x1b[2J": reducers.successes("won")}, runs=5000)
    assert "5,000 runs" in repr(
        found
    ) and f"count {found['<b>' + chr(27) + '[2J'].count:,}" in repr(found)
    rows = ssmc.Rows([found.row()])
    for text in (repr(found), repr(rows), found._repr_html_(), rows._repr_html_()):
        assert "\x1b" not in text
    assert all("&lt;b&gt;" in table._repr_html_() for table in (found, rows))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"runs": None}, "say when to stop"),
        ({"runs": 1e6}, "runs must be a whole number"),
        ({"precision": float("nan")}, "precision must be"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"chunk": 0}, "chunk must be"),
        ({"devices": 2}, "list of different devices"),
        ({"key": 0}, "jax.random.key"),
        ({"run": 3}, "run must map a key"),
        ({"reducers": [KEPT["x"]]}, "reducers must be a dict"),
        ({"reducers": {"c": KEPT["cubes"]}, "precision": 0.1}, "no interval"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        ssmc.sample(**{"key": KEY, "run": toy, "reducers": KEPT, "runs": 9} | options)
