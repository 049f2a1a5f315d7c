"""The benchmark's own arithmetic and plumbing. Nothing here is timed."""

import math
import sys
from types import SimpleNamespace

import pytest

from benchmarks.compare import commands, instances, report, times
from benchmarks.compare.contenders import NO_DEATHS, OURS, Contender, time_to_solution
from benchmarks.compare.instances import Instance


def attempts(successes, seconds, at_once=1):
    return {"successes": successes, "attempts": 100, "attempt_seconds": seconds, "at_once": at_once}


def test_halves_alternate_within_each_family(tmp_path):
    files = ["r/s2a.cnf", "gset/G1", "r/s3a.cnf", "r/s2b.cnf", "gset/G6", "r/s2c.cnf"]
    (tmp_path / "index.csv").write_text(
        "\n".join(["file,sense,value", *(f"{f},min,1" for f in files)])
    )
    held_out = [each.name for each in instances.listed(tmp_path) if each.half == "held-out"]
    assert held_out == ["s2b", "G6"]


def test_generated_instances_have_their_stated_sizes(tmp_path):
    hub = instances.problem_of(instances.hub_graph(tmp_path, 2000).path).ising()
    assert (len(hub.first), (hub.second == 499).sum()) == (2000, 200)
    formula = instances.problem_of(instances.random_formula(tmp_path, 10, 500).path)
    assert len(formula.literals) == 1500


def test_cores_share_the_attempts_but_not_one_attempt():
    assert time_to_solution(attempts(50, 1, at_once=2)).value == pytest.approx(math.log2(100) / 2)
    assert time_to_solution(attempts(100, 1, at_once=2)).value == 1


@pytest.mark.parametrize("seconds", [5, 100])
def test_an_anytime_solvers_interval_covers_its_true_time(seconds):
    class Memoryless(Contender):
        """Succeeds once a second on average, at evenly spread quantiles of that law."""

        def best_in(self, instance, seconds, seed=0):
            needed = -math.log((0.5 + seed * 0.618034) % 1)
            return {
                "objective": int(needed > seconds),
                "seconds": min(needed, seconds),
                "updates": 0,
            }

    _, low, high = time_to_solution(Memoryless().time_to(Instance("", None, "", "min", 0), seconds))
    assert 1 < low < math.log(100) < high < 20


def test_a_ratio_to_a_side_that_never_succeeded_is_a_bound():
    solved, unsolved = attempts(50, 1), attempts(0, 1)
    ahead, behind = times.lead(solved, [unsolved]), times.lead(unsolved, [solved])
    assert (ahead.relation, behind.relation) == (">", "<")
    assert str(times.lead(unsolved, [unsolved])) == "unknown"
    assert times.mean_of([ahead, times.lead(solved, [solved])]).relation == ">"
    assert times.mean_of([ahead, behind]).relation == "about"


def test_the_summary_counts_wins_and_losses_against_the_best_peer(tmp_path):
    gaps = {
        "a": (0, 1, 2),
        "b": (1, 1, None),
        "c": (2, 3, 1),
        "d": (None, 5, 5),
        "e": (0, None, None),
    }
    rows = [
        {"instance": name, "half": "held-out" if name in "ac" else "tuning"}
        | {"solver": solver, "gap": gap}
        for name, (ours, *peers) in gaps.items()
        for solver, gap in zip((OURS, NO_DEATHS, "x", "y"), (ours, 0, *peers), strict=True)
    ]
    setting = SimpleNamespace(cores=1, half="all", scale=1, quick=False)
    report.save(tmp_path, "field", rows, setting, 1)
    cells = "| ahead on 1, level on 1, behind on 2 | ahead on 1, level on 0, behind on 1 |"
    assert cells in report.write(tmp_path).read_text(encoding="utf-8")


@pytest.mark.parametrize(("sense", "reference", "best"), [("min", 3, 3), ("max", None, 11)])
def test_a_command_is_read_by_its_o_lines(tmp_path, sense, reference, best):
    (path := tmp_path / "a file").write_text("c o 0\no 9\no nan\no 3\no 1{seed}")
    script = "import sys; print(open(sys.argv[2]).read().format(seed=sys.argv[1]), end='')"
    words, instance = (
        [sys.executable, "-c", script, "{seed}"],
        Instance("", path, "", sense, reference),
    )
    assert commands.race(words, instance, range(2), 60)[0] == best
