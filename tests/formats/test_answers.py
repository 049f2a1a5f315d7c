import io

import pytest

from ssmc_jax import InputError
from ssmc_jax.formats import read_assignment


@pytest.mark.parametrize(
    ("content", "bits"),
    [
        ('{"status": "feasible", "objective": 3,\n "assignment": "0110"}', "0110"),
        ('warning: a loop\n{"assignment": [0, 1, true, false]}\n', "0110"),
        ('{"assignment": ""}', ""),
        ("c 1111\no 3\ns SATISFIABLE\nv 0110\n", "0110"),
        ("v 01\nv 10\n", "0110"),
        ("v 3 -1\nc between\nv 2 -4 0\n", "0110"),
        ("o 5\nv 1 2 3 4\no 3\nv -1 2 3 -4\n", "0110"),
        ("v 1111\nv 0110\n", "0110"),
        ("v 1 0\n", "1"),
        ("v 1 0\n", "10"),
        ("v -1 0\n", "0"),
        ("s OPTIMUM FOUND\nv\n", ""),
        ("status feasible\nobjective 11\nassignment 0110\nupdates 1000\n", "0110"),
        ("0110", "0110"),
        ("[0, 1, 1, 0]", "0110"),
        ("0\n1\n1\n0\n", "0110"),
        ("SAT\n-1 2 3 -4 0\n", "0110"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_answers_are_read(content, bits, encoding):
    assignment = read_assignment(io.BytesIO(content.encode(encoding)), len(bits))
    assert assignment.tolist() == list(map(int, bits))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no assignment"),
        ("s UNKNOWN\n", "no assignment"),
        ('{"assignment": null}', "no assignment"),
        ('{\n"assignment": "01', "line 2: broken JSON"),
        ("o 1\nv 011\n", "line 2: the assignment has 3 values, but the problem has 4"),
        ("v 1 -2 4\n", "variable 3 has no value"),
        ("v 1 -2 3 4 2\n", "variable 2 is both true and false"),
        ("v 1 -2 3 4 5\n", "'5' is neither bits nor one of the 4 variables"),
        ("assignment 01x0\n", "line 1: '01x0' is neither bits nor a literal"),
    ],
)
def test_bad_answers_are_refused(content, cause):
    with pytest.raises(InputError, match=cause):
        read_assignment(io.StringIO(content), 4)
