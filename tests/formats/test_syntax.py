import re
from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssmc_jax as ssmc
from ssmc_jax.formats import stream
from ssmc_jax.problems import format_objective

pytestmark = pytest.mark.filterwarnings("error")

ORLIB = "2\n2 2\n1 1 5\n1 2 -4\n1 1\n1 1 7\n"


@pytest.fixture(params=[1, 2**18], ids=["a block a line", "one block"])
def any_block_size(request, monkeypatch):
    monkeypatch.setattr(stream, "BLOCK_BYTES", request.param)
    monkeypatch.setattr(stream, "_HEAD_BYTES", 6)


@pytest.mark.usefixtures("any_block_size")
class TestAtAnyBlockSize:
    @pytest.mark.parametrize(
        ("content", "format", "expected"),
        [
            ("p cnf 2 2\n1 2 0\n-1 0\n", None, [1, 0, 1, 1]),
            ("p cnf 2 2\n1\nc between\n2 0 -1", None, [1, 0, 1, 1]),
            ("p cnf 2 2\n1 2 0 c note\n-1 0 # note\n%\n\n0\n\n", None, [1, 0, 1, 1]),
            ("%\np cnf 1 2\n% note\n0\n+1 0\n", None, [2, 1]),
            ("1 2 0\n-1 0\n", "cnf", [1, 0, 1, 1]),
            ("p wcnf 1 2\n20 1 0\n9 -1 0\n", None, [20, 9]),
            ("p wcnf 2 3 10\n10 1 0\n11 2 0\n9 -1 0\n", None, [None, None, None, 9]),
            (f"p wcnf 1 2 {2**64}\n{2**64} 1 0\n{2**64 - 1} -1 0\n", None, [None, 2**64 - 1]),
            ("p wcnf 1 2 2.5\n2.50 1 0\n2.49 -1 0\n", None, [None, 2.49]),
            ("p wcnf 1 4\n0\n0\n5\n0\n0\n1\n0\n3\n-1\n0", None, [5, 8]),
            ("h 1 0\n4 -1 0\n", None, [None, 4]),
            ("5 0\n0 1 0\n2 -1 0\n", None, [5, 7]),
            ("0.1 1 0\n0.2 1 0\n1e2 -1 0", None, [0.3, 100]),
            ("h 0\n", None, [None]),
            ("c nothing\n", None, [0]),
            ("# graph\n2 1\n2 1 -2.5\n", None, [0, -2.5, -2.5, 0]),
            ("2 1\n1 2\n", None, [0, 1, 1, 0]),
            ("2 1\n1 2 0\n", None, [0, 0, 0, 0]),
            ("2 1\n1.000000000000000000e+00 2.0 3.000000000000000000e+00\n", None, [0, 3, 3, 0]),
            # qbsolv counts a coupler once; MQLib and OR-Library count it twice.
            ("p qubo unconstrained 2 1 1\n0 0 5\n0 1 -4\n", None, [0, 0, 5, 1]),
            ("2 2\n1 1 5\n1 2 -4\n", "mqlib", [0, 0, 5, -3]),
            ("1\n2 2\n1 1 5\n2 1 -4\n", "orlib", [0, 0, 5, -3]),
        ],
    )
    def test_files_mean_what_their_format_says(self, parse, table, content, format, expected):
        assert table(parse(content, format)) == expected

    @pytest.mark.parametrize(
        ("content", "format", "message"),
        [
            ("", None, "the file is empty"),
            ("c\n\n<html>\n", None, "line 3: '<html>' starts no known format"),
            ("p tw 3 3\n", None, "line 1: unknown header 'p tw'"),
            ("p cnf 3\n", None, "line 1: expected 'p cnf VARIABLES CLAUSES'"),
            ("p cnf -3 1\n", None, "line 1: '-3' is not a count"),
            ("p cnf 99999999999 1\n1 0\n", None, "line 1: 99,999,999,999 variables are past"),
            ("p cnf 1 99999999999\n1 0\n", None, "line 1: 99,999,999,999 clauses or terms"),
            ("p cnf 2 2\r\n1 2 0\r\n\r\n-1 two 0\r\n", None, "line 4: 'two' is not a literal"),
            ("p cnf 2 1\n1 c 0\n", None, "line 2: 'c' is not a literal"),
            ("p cnf 2 1\n1-2 0\n", None, "line 2: '1-2' is not a literal"),
            ("p cnf 2 1\n1 - 2 0\n", None, "line 2: '-' is not a literal"),
            ("p cnf 2 1\n\x1b[2J{0} 0\n", None, r"line 2: '\x1b[2J{0}' is not a literal"),
            ("p cnf 2 1\n4294967297 0\n", None, "line 2: the literal '4294967297' is past"),
            (f"p cnf 2 1\n{2**64 + 1} 0\n", None, "line 2: the literal '18446744073709551617'"),
            ("p cnf 1 1\n1 0\np cnf 1 1\n", None, "line 3: a 'p' line must come once"),
            ("p wcnf 1 1\n1 1 0\n", "cnf", "line 1: the header 'p wcnf' does not fit"),
            ("p wcnf 1 1 0\n", None, "line 1: the top weight '0' must be positive"),
            ("3 1 0\n-2 1 0\n", None, "line 2: the weight '-2' is negative"),
            ("3 1 0\n2\n", None, "line 2: the file ends with a weight"),
            ("3 1 0\n0,75 1 0\n", None, "line 2: '0,75' may be one number or two"),
            ("3 1 0\n12\u202f345 1 0\n", None, "line 2: '12 345' may be one number or two"),
            ('3,1,0\n"1,000",1,0\n', None, "line 2: '1,000' may be one number or two"),
            ("2;1\n1;2;2,5\n", None, "line 2: '2,5' may be one number or two"),
            ("2 1\n1 2 inf\n", None, "line 2: 'inf' is not a weight"),
            ("2 1\n1 2 1e99999999999\n", None, "past the limit of 1e100"),
            ("2 1\n1 2 1e-999\n", None, "past the limit of 350 decimal places"),
            ("2 1\n1 2 " + "0" * 501, None, "longer than 500 characters"),
            ("2 1\n0 2 1\n", None, "line 2: the index '0' is out of range: the header allows 1"),
            ("2 1\n1.5 2 1\n", None, "line 2: '1.5' is not an index"),
            ("3 2\n1 2 1\n2 3\n", None, "line 3: expected 3 fields"),
            ("1 -2 1\n2 3 1\n", None, "line 1: cannot tell the format"),
            ("p qubo 0 2 1 0\n2 2 1\n", None, "line 2: the index '2' is out of range"),
            ("2 1\n1 2 1\n", "qubo", "use --format mqlib"),
            (ORLIB, None, "use --format orlib"),
            ("1\n2 2\n1 1 5\n1 2\n", "orlib", "line 4: expected 3 fields"),
            ("2 2\n1 2 3\n2 1 3\n", "mqlib", "line 3: this entry mirrors line 2"),
            ("p cnf 1 1\n", "lp", "unknown format 'lp'"),
        ],
    )
    def test_malformed_files_get_one_line(self, parse, content, format, message):
        with pytest.raises(ssmc.InputError, match=re.escape(message)) as caught:
            parse(content, format)
        assert str(caught.value).isprintable()

    @pytest.mark.parametrize(
        ("content", "format", "message", "expected"),
        [
            ("p cnf 1 3\n1 0\n", None, "line 1: the header says 3 clauses", [1, 0]),
            ("p cnf 1 1\n2 0\n", None, "line 1: the header says 1 variables", [1, 0, 1, 0]),
            ("1 1 0\n3 1\n1 0\n", None, "line 2: there is no closing 0", [4, 0]),
            ("2 2\n1 2 1\n", None, "line 1: the header says 2 edges", [0, 1, 1, 0]),
            ("2 2\n1 2 1\n2 1 2\n", None, "line 3: parallel edges", [0, 3, 3, 0]),
            ("1 1\n1 1 7\n", None, "line 2: a loop .* --format mqlib", [0, 0]),
            ("1 0\n", None, "a graph without edges", [0, 0]),
            ("p qubo 0 1 2 0\n0 0 1\n0 0 2\n", None, "line 3: this pair was listed", [0, 3]),
            (ORLIB, "orlib", "holds 2 problems", [0, 0, 5, -3]),
            ("", "wcnf", "the file is empty", [0]),
        ],
    )
    def test_doubtful_files_are_read_with_a_warning(
        self, parse, table, content, format, message, expected
    ):
        with pytest.warns(ssmc.InputWarning, match=message):
            assert table(parse(content, format)) == expected

    def test_an_orlib_instance_can_be_chosen(self, parse, table):
        assert table(parse(ORLIB, "orlib", instance=1)) == [0, 0, 5, -3]
        assert table(parse(ORLIB, "orlib", instance=2)) == [0, 7]
        with pytest.raises(ssmc.InputError, match="no instance 3"):
            parse(ORLIB, "orlib", instance=3)


@pytest.mark.parametrize(
    ("content", "format", "sense", "first"),
    [
        ("p cnf 1 0", None, "min", 1),
        ("2 1\n1 2 1", None, "max", 1),
        ("p qubo 0 1 0 0", None, "min", 0),
        ("1 0", "mqlib", "max", 1),
        ("1\n1 0", "orlib", "max", 1),
    ],
)
def test_sense_and_numbering_are_the_files_own(parse, content, format, sense, first):
    problem = parse(content, format)
    assert (problem.sense, min(problem.label([0] * problem.variables))) == (sense, first)


def test_a_cnf_file_without_its_header_is_not_taken_for_wcnf(tmp_path):
    (tmp_path / "bare.cnf").write_text("1 2 0\n2 -1 0\n")
    with pytest.raises(ssmc.InputError, match="--format cnf"):
        ssmc.read(tmp_path / "bare.cnf")


NUMBER = r"[-+]?([0-9]{1,25}\.?[0-9]{0,25}|\.[0-9]{1,25})([eE][-+]?[0-4]?[0-9])?"


@given(st.lists(st.from_regex(NUMBER, fullmatch=True), min_size=1, max_size=6))
def test_numbers_are_parsed_exactly(parse, numbers):
    count = len(numbers)
    lines = (f"{place} {place} {number}\n" for place, number in enumerate(numbers))
    problem = parse(f"p qubo 0 {count} {count} 0\n" + "".join(lines))
    for place, number in enumerate(numbers):
        value = problem.objective([other == place for other in range(count)])
        assert Fraction(format_objective(value)) == Fraction(Decimal(number))


def test_many_decimals_are_summed_exactly_and_a_bad_one_is_found(parse):
    body = "0.1 1 0\n" * 20_000
    assert parse(body).objective("0") == 2000
    with pytest.raises(ssmc.InputError, match=r"line 20001: '0\.1\.'"):
        parse(body + "0.1. 1 0\n")
