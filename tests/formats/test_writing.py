import io
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pysat.formula import WCNF

import ssmc_jax as ssmc
from ssmc_jax.formats import rendering, writing
from ssmc_jax.problems import ising, maxcut, maxsat, qubo

pytestmark = pytest.mark.filterwarnings("error")

CLAUSE = st.lists(st.integers(-3, 3).filter(bool), max_size=4)
WEIGHT = st.integers(0, 2**63) | st.decimals(0, 10**12, places=20)
INDEX = st.integers(0, 3)
PAIRS = st.dictionaries(st.tuples(INDEX, INDEX), WEIGHT | st.integers(-(2**63), 0))


def written(problem, format=None):
    ssmc.write(problem, file := io.StringIO(), format)
    return file.getvalue()


@given(st.lists(CLAUSE))
def test_cnf_round_trip(parse, table, clauses):
    problem = maxsat(clauses, variables=4)
    assert table(parse(written(problem, "cnf"))) == table(problem)


@pytest.mark.parametrize("format", ["wcnf", "wcnf-legacy"])
@given(soft=st.lists(st.tuples(CLAUSE, WEIGHT), max_size=6), hard=st.lists(CLAUSE, max_size=2))
def test_wcnf_round_trip(parse, table, format, soft, hard):
    problem = maxsat([row for row, _ in soft], [weight for _, weight in soft], hard, variables=3)
    assert table(parse(written(problem, format))) == table(problem)


@pytest.mark.parametrize(
    ("build", "format"), [(maxcut, "gset"), (maxcut, "mqlib"), (maxcut, "orlib"), (qubo, "qubo")]
)
@given(pairs=PAIRS)
def test_quadratic_round_trip(parse, table, build, format, pairs):
    problem = build(pairs)
    copy = parse(written(problem, format), format)
    assert (copy.sense, table(copy)) == (problem.sense, table(problem))
    assert written(copy, format) == written(problem, format)


@given(st.floats(0, 1e99))
def test_a_float_weight_comes_back_soft_and_as_the_same_float(parse, weight):
    copy = parse(written(maxsat([[1]], [weight]), "wcnf-legacy"))
    assert copy.is_feasible("0") and float(copy.objective("0")) == weight


@pytest.mark.parametrize("format", ["wcnf", "wcnf-legacy"])
def test_pysat_reads_what_we_write(format, monkeypatch):
    monkeypatch.setattr(rendering, "_ROWS_PER_PASS", 2)
    formula = WCNF(from_string=written(maxsat([[1, -2], [3]], [4, 2**62], [[2, 3]]), format))
    assert (formula.soft, formula.wght, formula.hard) == ([[1, -2], [3]], [4, 2**62], [[2, 3]])


def test_a_change_of_sign_or_offset_is_announced(parse, table):
    problem = ising([1, -2], {(0, 1): 5})
    with pytest.warns(ssmc.InputWarning, match="value is objective - 6$"):
        assert table(parse(written(problem))) == [value - 6 for value in table(problem)]
    with pytest.warns(ssmc.InputWarning, match=r"value is -objective \+ 6$"):
        copy = parse(written(problem, "mqlib"), "mqlib")
    assert table(copy) == [6 - value for value in table(problem)]


@pytest.mark.parametrize(
    ("problem", "format"),
    [
        (maxsat([[1]], [2]), "cnf"),
        (maxsat([[1]], [Decimal("1e-9")]), "cnf"),
        (maxsat([], hard=[[1]]), "cnf"),
        (maxsat([[1]]), "qubo"),
        (qubo({(0, 1): 1}), "gset"),
        (maxcut([(0, 1)]), "wcnf"),
    ],
)
def test_a_format_that_cannot_hold_the_problem_is_refused(problem, format):
    with pytest.raises(ssmc.InputError, match="cannot hold"):
        written(problem, format)


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("a", b"p cnf"),
        ("a.WCNF", b"c "),
        ("a.gz", b"\x1f\x8b"),
        ("a.bz2", b"BZ"),
        ("a.xz", b"\xfd"),
    ],
)
def test_the_suffix_picks_format_and_compression(tmp_path, table, name, start):
    ssmc.write([[1], [1, 2]], tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)
    assert table(ssmc.read(tmp_path / name)) == [2, 1, 0, 0]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fills_the_disk(problem, format):
        yield "p cnf 1 1\n"
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(writing, "render", fills_the_disk)
    (path := tmp_path / "a.cnf").write_text("old")
    with pytest.raises(OSError, match=r"a\.cnf"):
        ssmc.write([[1]], path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_overwriting_keeps_links_and_permissions(tmp_path):
    (path := tmp_path / "a.cnf").touch(0o600)
    (link := tmp_path / "link").symlink_to(path)
    ssmc.write([[1]], link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    ssmc.write([[1]], binary := io.BytesIO())
    assert path.read_bytes() == binary.getvalue() == b"p cnf 1 1\n1 0\n"
