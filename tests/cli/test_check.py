import json

import pytest

WEIGHTED = "h 1 2 0\n3 -1 0\n0.5 -2 0\n"


def test_a_feasible_answer_is_scored_from_its_bits_alone(run, file):
    status, out, _ = run("check", file(WEIGHTED), file("o 99\nv -1 2 0\n", "answer"), "--json")
    assert (status, json.loads(out)) == (
        0,
        {"feasible": True, "objective": 0.5, "broken": 0, "format": "wcnf", "sense": "min"},
    )


def test_a_broken_hard_clause_is_named(run, file):
    status, out, _ = run("check", file(WEIGHTED), file("00", "answer"))
    assert status == 1
    assert "'1 2 0'" in out


def test_a_cut_is_scored_in_its_own_sense(run, file):
    status, out, _ = run("check", file("3 2\n1 2 5\n2 3 -1\n"), file("010", "answer"))
    assert status == 0
    assert "4 (cut weight, to be maximised)" in out


@pytest.mark.parametrize(("answer", "cause"), [("011", "3 values"), ("s UNKNOWN", "no assignment")])
def test_an_answer_that_does_not_fit_is_refused(run, file, answer, cause):
    status, out, err = run("check", file(WEIGHTED), file(answer, "answer"))
    assert (status, out) == (2, "")
    assert cause in err


def test_standard_input_serves_once(run):
    status, _, err = run("check", "-", "-")
    assert status == 2
    assert "not both" in err
