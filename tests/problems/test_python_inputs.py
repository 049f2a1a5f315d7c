import itertools
import os
import subprocess
import sys
from pathlib import Path

import networkx
import numpy as np
import pandas
import pytest
import scipy.sparse
from pysat.formula import CNF, WCNF, CNFPlus

from ssmc_jax import InputError
from ssmc_jax.problems import as_problem, ising, maxcut, maxsat, qubo

MATRIX = np.array([[1, -2, 0], [5, -3, 4], [0, 0, 2]])
ADJACENCY = np.array([[0, 2, 0], [2, 0, -3], [0, -3, 0]])
BITS = np.array(list(itertools.product((0, 1), repeat=3)))


def objectives(problem):
    return [problem.objective(bits) for bits in BITS]


@pytest.mark.parametrize(
    "convert", [np.float32, scipy.sparse.csr_array, scipy.sparse.dok_matrix, pandas.DataFrame]
)
def test_a_matrix_is_a_qubo(convert):
    problem = as_problem(convert(MATRIX))
    assert objectives(problem) == [bits @ MATRIX @ bits for bits in BITS]
    assert problem.label("100") == {0: 1, 1: 0, 2: 0}


def test_ising_from_arrays():
    expected = [spins @ MATRIX @ spins + spins @ [1, 0, -4] for spins in 2 * BITS - 1]
    assert objectives(ising(np.array([1, 0, -4]), MATRIX)) == expected
    assert objectives(ising({2: -4, 0: 1}, MATRIX.tolist())) == expected


@pytest.mark.parametrize(
    "graph",
    [
        ADJACENCY,
        ADJACENCY.tolist(),
        np.triu(ADJACENCY),
        np.tril(ADJACENCY),
        scipy.sparse.coo_array(ADJACENCY),
        networkx.from_numpy_array(ADJACENCY),
        networkx.from_numpy_array(ADJACENCY).edges(data=True),
        networkx.MultiGraph([(0, 1), (1, 0), (2, 1, {"weight": -3})]),
        [("b", "a"), ("a", "b"), ("c", "b", -3), ("c", "c", 8)],
        {(0, 1): 2, (1, 2): -3},
    ],
)
def test_every_form_of_a_graph_gives_the_same_cuts(graph):
    assert objectives(maxcut(graph)) == [2 * (a != b) - 3 * (b != c) for a, b, c in BITS]


def test_a_graph_keeps_its_labels_and_isolated_nodes():
    graph = networkx.Graph([("x", (0, 1))])
    graph.add_node(7)
    assert as_problem(graph).label("011") == {7: 0, "x": 1, (0, 1): 1}


def test_clause_lists_and_pysat_formulas():
    clauses = [[1, -2], [2]]
    for thing in (clauses, CNF(from_clauses=clauses)):
        assert as_problem(thing).objective("01") == 1
        assert as_problem(thing).label("01") == {1: 0, 2: 1}
    formula = WCNF()
    formula.append([1])
    formula.append([-1, 2], weight=2**62)
    formula.nv = 3
    problem = as_problem(formula)
    assert (problem.objective("100"), problem.is_feasible("000")) == (2**62, False)
    assert as_problem(problem) is problem


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_dimod_models_keep_their_energies(vartype):
    dimod = pytest.importorskip("dimod")
    model = dimod.BQM({"a": 1, 3: -2, "z": 0}, {("a", 3): 0.5}, 4, vartype)
    problem = as_problem(model)
    assert objectives(problem) == [model.energy(problem.label(bits)) for bits in BITS]


def test_order_depends_on_neither_insertion_nor_the_hash_seed():
    script = """
import enum, sys
from ssmc_jax.problems import qubo
Colour = enum.Enum("Colour", "RED BLUE")
labels = [10, 2, 2.5, "b", "a", b"a", None, (1, "a"), ("a", 1), Colour.RED, Colour.BLUE,
          frozenset("xyz"), frozenset("wz"), (frozenset([1, "q"]), 2)]
pairs = {(a, b): 0.1 * i + j for i, a in enumerate(labels) for j, b in enumerate(labels)}
problem = qubo({pair: pairs[pair] for pair in set(pairs)})
print([labels.index(label) for label in problem.labels], [x.tolist() for x in problem.ising()[:4]])
assert problem.labels[:3] == (2, 2.5, 10) and not {"jax", "scipy"} & set(sys.modules)
"""
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in ("1", "2", "3")
    }
    assert len(outputs) == 1


def cardinality_formula():
    formula = CNFPlus()
    formula.append([[1, 2], 1], is_atmost=True)
    return formula


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: as_problem(Path("G1")), "read"),
        (lambda: as_problem(3), "cannot make a problem"),
        (lambda: as_problem([1, 2]), "lists of literals"),
        (lambda: as_problem([[1, 0]]), "0 is not a literal"),
        (lambda: as_problem([[1.5]]), "must be an integer"),
        (lambda: as_problem([[10**9]]), "limit"),
        (lambda: as_problem([[10**30]]), "limit"),
        (lambda: as_problem({"a": 1}), "pair of labels"),
        (lambda: as_problem(np.ones((2, 3))), "square"),
        (lambda: as_problem(scipy.sparse.coo_array((10**9, 10**9))), "limit"),
        (lambda: as_problem(cardinality_formula()), "cardinality"),
        (lambda: maxsat([[1]], [1, 2]), "1 soft clauses but 2 weights"),
        (lambda: maxsat([[1]], [-0.5]), "negative"),
        (lambda: maxsat([[1], [2]], {0: 5, 1: 6}), "vector"),
        (lambda: qubo([[1, 2], [3]]), "square"),
        (lambda: qubo(np.array([[np.nan]])), "finite"),
        (lambda: ising([1], MATRIX), "1 fields"),
        (lambda: ising({"a": 1}, MATRIX), "names no row"),
        (lambda: maxcut(MATRIX), "symmetric"),
        (lambda: maxcut([(1, 2, 3, 4)]), "an edge is"),
        (lambda: maxcut({"ab": {"cd": 1}}), "pair of labels"),
    ],
)
def test_bad_objects_are_refused_with_the_cause(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
