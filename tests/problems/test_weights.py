import copy
import json
import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ssmc_jax import InputError
from ssmc_jax.problems import ExactDecimal, format_objective, maxsat, qubo

INTEGERS = st.integers(-(2**70), 2**70) | st.sampled_from([2**63, -(2**63), 2**63 - 1, 10**9])
DECIMALS = st.decimals(-(10**20), 10**20, places=25)
FLOATS = st.floats(-1e99, 1e99)


def total(numbers):
    """The objective of a QUBO that adds the numbers up."""
    problem = qubo({(place, place): number for place, number in enumerate(numbers)})
    return problem.objective([1] * len(numbers))


@given(st.lists(INTEGERS))
def test_whole_weights_sum_to_a_python_int(numbers):
    assert total(numbers) == sum(numbers)
    assert type(total(numbers)) is int


@given(st.lists(DECIMALS | INTEGERS))
def test_decimal_weights_keep_every_digit(numbers):
    printed = json.loads(format_objective(total(numbers)), parse_float=Fraction)
    assert printed == sum(map(Fraction, numbers))


@given(FLOATS, st.lists(FLOATS | INTEGERS))
def test_float_weights_are_rounded_once(one, others):
    assert total([one, *others]) == float(sum(map(Fraction, [one, *others])))


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.int64, np.uint64])
def test_extreme_machine_integers_do_not_overflow(dtype):
    for value in (np.iinfo(dtype).min, np.iinfo(dtype).max):
        assert qubo(np.full((3, 3), value, dtype)).objective("111") == 9 * value


def test_weights_that_nearly_cancel_leave_their_difference():
    problem = qubo({(0, 1): 10**40, (1, 0): 4 - 10**40})
    assert problem.ising().couplings.tolist() == [1.0]


def test_tiny_and_huge_floats_round_to_themselves():
    weights = [5e-324, 1e-200, 0.1, 9e99]
    assert maxsat([[1]] * 4, weights).float_weights.tolist() == weights


def test_a_decimal_objective_behaves_as_users_expect():
    value = total([Decimal("0.1"), Decimal("0.2")])
    assert value == 0.3
    assert value == Decimal("0.3")
    assert value == Fraction(3, 10)
    assert [str(value), f"{value}", f"{value:.2f}", json.dumps(value)] == [
        "0.3",
        "0.3",
        "0.30",
        "0.3",
    ]
    assert value in {0.3}


def test_decimal_objectives_are_ordered_beyond_float_precision():
    low, high = ExactDecimal("1152921504606846976.25"), ExactDecimal("1152921504606846976.5")
    assert float(low) == float(high)
    assert 2**60 < low < high and low != high and -high < -low
    assert repr(pickle.loads(pickle.dumps(low))) == repr(copy.copy(low)) == "1152921504606846976.25"


@pytest.mark.parametrize(
    "weight", [np.nan, np.inf, Decimal("NaN"), Decimal("1e-999999"), 10**400, 1e100, "3", None, 1j]
)
@pytest.mark.parametrize("other", [1, 0.5, 2**64])
def test_unusable_weights_are_refused(weight, other):
    for numbers in ([weight, other], [other, weight]):
        with pytest.raises(InputError, match="weight"):
            total(numbers)
