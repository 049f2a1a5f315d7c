import dataclasses
import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ssmc_jax import InputError
from ssmc_jax.problems import clauses as clauses_module
from ssmc_jax.problems import ising, maxcut, maxsat, qubo

ASSIGNMENTS = list(itertools.product((0, 1), repeat=4))
CLAUSE = st.lists(st.integers(-4, 4).filter(bool), max_size=5)
INDEX = st.integers(0, 3)
PAIRS = st.dictionaries(st.tuples(INDEX, INDEX), st.integers(-9, 9))
SQUARES = {(index, index): 0 for index in range(4)}


def holds(clause, bits):
    return any(bits[abs(literal) - 1] == (literal > 0) for literal in clause)


@given(st.lists(st.tuples(CLAUSE, st.integers(0, 2**63))), st.lists(CLAUSE, max_size=3))
def test_maxsat_agrees_with_its_definition(soft, hard):
    problem = maxsat([row for row, _ in soft], [weight for _, weight in soft], hard, variables=4)
    for bits in ASSIGNMENTS:
        assert problem.objective(bits) == sum(w for row, w in soft if not holds(row, bits))
        assert problem.is_feasible(bits) == all(holds(row, bits) for row in hard)


@pytest.mark.parametrize("block", [1, 2, 100])
def test_clauses_are_normalised(block, monkeypatch):
    monkeypatch.setattr(clauses_module, "_CLAUSES_PER_BLOCK", block)
    problem = maxsat([[3, 1, 3], [2, 2, -2], [], [-1, -1]], [1, 2, 3, 4], hard=[[4, -4], [2]])
    assert problem.variables == 4
    assert problem.literals.tolist() == [3, 1, -1, 2]
    assert problem.starts.tolist() == [0, 2, 2, 3, 4]
    assert problem.hard.tolist() == [False, False, False, True]
    assert problem.float_weights.tolist() == [1, 3, 4, 0]
    assert (problem.literals.dtype, problem.starts.dtype) == (np.int32, np.int64)


def check_quadratic(problem, definition):
    first, second, couplings, fields, offset = problem.ising()
    assert first.dtype == second.dtype == np.int32
    assert (first < second).all() and couplings.all()
    assert len(set(zip(first, second, strict=True))) == len(first)
    for bits in ASSIGNMENTS:
        spins = 2 * np.array(bits) - 1
        energy = offset + couplings @ (spins[first] * spins[second]) + fields @ spins
        assert problem.objective(bits) == definition(problem.label(bits))
        assert energy == problem.objective(bits) * {"min": 1, "max": -1}[problem.sense]


@given(PAIRS, st.integers(-9, 9))
def test_qubo_agrees_with_its_definition(pairs, offset):
    check_quadratic(
        qubo(SQUARES | pairs, offset),
        lambda x: offset + sum(w * x[i] * x[j] for (i, j), w in pairs.items()),
    )


@given(st.lists(st.integers(-9, 9), min_size=4, max_size=4), PAIRS)
def test_ising_agrees_with_its_definition(fields, pairs):
    def energy(spins):
        assert set(spins.values()) <= {-1, 1}
        linear = sum(field * spins[index] for index, field in enumerate(fields))
        return 2.5 + linear + sum(w * spins[i] * spins[j] for (i, j), w in pairs.items())

    check_quadratic(ising(fields, pairs, 2.5), energy)


@given(PAIRS)
def test_maxcut_agrees_with_its_definition(pairs):
    check_quadratic(
        maxcut(SQUARES | pairs), lambda x: sum(w for (i, j), w in pairs.items() if x[i] != x[j])
    )


@pytest.mark.parametrize(
    "problem", [maxsat([]), qubo({}), qubo(np.zeros((0, 0))), ising({}, {}), maxcut([])], ids=repr
)
def test_empty_problems_have_an_empty_answer(problem):
    assert (problem.objective([]), problem.is_feasible([]), problem.label([])) == (0, True, {})


@pytest.mark.parametrize("problem", [maxsat([[1, -2]]), maxcut([(0, 1)])], ids=repr)
class TestEveryProblem:
    @pytest.mark.parametrize("assignment", [[1], [0, 1, 0], [-1, 1], [0.5, 1], "1x", [[0, 1]]])
    def test_refuses_a_bad_assignment(self, problem, assignment):
        for method in (problem.objective, problem.is_feasible, problem.label):
            with pytest.raises(InputError, match="assignment"):
                method(assignment)

    def test_is_frozen_and_can_be_pickled(self, problem):
        with pytest.raises(dataclasses.FrozenInstanceError):
            problem.variables = 3
        assert pickle.loads(pickle.dumps(problem)).objective("01") == 1
