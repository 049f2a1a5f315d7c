import json

import jax
import numpy as np
import pytest

import ssmc_jax as ssmc
from ssmc_jax import exact, landscapes, schedules
from ssmc_jax.cli.main import main
from tests.exact.references import RING

optax = pytest.importorskip("optax")

KEY = jax.random.key(0)
ENERGIES = np.array([0.0, 2, 1, 3])
LINEAR = schedules.linear(2.0)
FAMILY = schedules.family(LINEAR, 3, fixed_ends=True, fixed_cost="instant")


def ring(scale=1):
    return ssmc.Graph(RING, scale * ENERGIES)


def share_at(logit):
    return FAMILY({"share": np.array([logit])})


def test_exact_tuning_finds_the_best_member_from_the_wrong_side():
    """All the mass starts off the optimum, so both too little and too much selection fail."""
    start, family = [0, 0, 1, 0], FAMILY.replace(initial={"share": np.array([3.0])})
    options = {"objective": "success", "start": start, "iterations": 60, "learning_rate": 0.3}
    tuned = ssmc.tune(KEY, [ring(), ring(5)], family, energy_scale=[1, 5], **options)
    scan = [exact.heat(ring(), share_at(logit), start)[0] for logit in np.linspace(-3, 3, 25)]
    assert tuned.gradient == "exact" and 0 < np.argmax(scan) < 24
    assert tuned.history[0] == pytest.approx(scan[-1], abs=1e-5)
    assert exact.heat(ring(), tuned.schedule, start)[0] > max(scan) - 1e-4 > scan[-1] + 0.003


@pytest.mark.parametrize("gradient", ["score", "lineage", "perturbed"])
@pytest.mark.thorough(every=2)
def test_sampled_gradients_agree_with_the_heat_equation(gradient):
    """Plain descent at a tiny rate turns each iteration's move into a sample of the gradient."""
    rate, logits = 1e-3, [0.0]
    ssmc.tune(
        KEY,
        ring(),
        FAMILY,
        gradient=gradient,
        runs=512,
        dt=0.04,
        walkers=32,
        iterations=16,
        optimizer=optax.sgd(rate),
        on_iteration=lambda _, __, schedule: logits.append(np.log(schedule.b[1] / schedule.a[1])),
    )
    slopes = -np.diff(logits) / rate
    above, below = (exact.heat(ring(), share_at(logit)) @ ENERGIES for logit in (0.01, -0.01))
    expected, error = (above - below) / 0.02, slopes.std(ddof=1) / 4
    assert error < abs(expected) / 8
    # A twentieth is for the biases of 32 walkers, the time step and the smoothing.
    assert abs(slopes.mean() - expected) < 4 * error + abs(expected) / 20


@pytest.fixture
def even_ring(tmp_path, monkeypatch):
    """A Max-Cut file, whose best cut is 12."""
    monkeypatch.chdir(tmp_path)
    edges = "".join(f"{v + 1} {(v + 1) % 12 + 1} 1\n" for v in range(12))
    (tmp_path / "ring.txt").write_text(f"12 12\n{edges}")
    return "ring.txt"


def test_the_command_cools_a_sweep_that_is_too_warm(even_ring, capsys):
    schedules.save(schedules.thermal([0.5, 2], 1), "warm.json")
    options = "--schedule warm.json --sweeps 6 --knots 2 --walkers 4 --runs 64 --target 12 --json"
    assert main(["tune", even_ring, "--out", "new.json", *options.split()]) == 0
    history = json.loads(capsys.readouterr().out)["history"]
    assert len(history) == 50 and np.mean(history[-5:]) > np.mean(history[:5]) + 0.3
    assert schedules.load("new.json").betas[-1] > 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--out absent/new.json", "cannot be written"),
        ("--out ring.txt", "one of the problems"),
        ("--out new.json --schedule ring.txt", "not JSON"),
        ("--out new.json --target 1 --target 2", "one target"),
        ("--out new.json --method step --gradient score", "no score gradient"),
        ("--out new.json --knots 1", "knots"),
    ],
)
def test_the_command_refuses_before_it_works(even_ring, options, message, capsys, tmp_path):
    assert main(["tune", even_ring, *options.split()]) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == [even_ring]


def test_an_interrupt_keeps_what_was_learned(even_ring, monkeypatch):
    def interrupted(*_, on_iteration, **__):
        on_iteration(0, 1.0, LINEAR)
        raise KeyboardInterrupt

    monkeypatch.setattr("ssmc_jax.tuning.shapes.tune_shape", interrupted)
    assert main(["tune", even_ring, "--out", "new.json"]) == 130
    assert schedules.load("new.json").duration == LINEAR.duration


@pytest.mark.parametrize(
    ("space", "options", "error", "message"),
    [
        ([], {}, TypeError, "list of them"),
        (ring(), {"objective": "cost"}, ValueError, "unknown objective"),
        (ring(), {"gradient": "adjoint"}, ValueError, "unknown gradient"),
        (ring(), {"target": 0}, ValueError, "objective='success'"),
        (ring(), {"objective": "success", "target": [0, 1]}, ValueError, "one for each"),
        (ring(), {"gradient": "exact", "best": True}, ValueError, "sample instead"),
        (landscapes.spike(64), {"objective": "success"}, ValueError, "needs a target"),
        (landscapes.spike(64), {"gradient": "exact"}, ssmc.TooLargeError, "sites"),
    ],
)
def test_bad_requests_are_named(space, options, error, message):
    with pytest.raises(error, match=message):
        ssmc.tune(KEY, space, LINEAR, **options)


def test_runs_that_teach_nothing_raise():
    options = {"gradient": "perturbed", "runs": 2, "objective": "success", "iterations": 2}
    with pytest.raises(ssmc.SimulationError, match="no run reached"):
        ssmc.tune(KEY, ring(), FAMILY, target=-1, dt=0.04, **options)
    with pytest.raises(ssmc.SimulationError, match="time step too large"):
        ssmc.tune(KEY, ring(), FAMILY, dt=1.0, **options)
