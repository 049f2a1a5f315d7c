"""What every kind of problem does with an assignment."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssmc_jax.core.errors import InputError


def as_bits(assignment: ArrayLike, variables: int) -> np.ndarray:
    """The assignment as a bool array, checked. A string such as "0110" is one too."""
    if isinstance(assignment, str):
        assignment = np.frombuffer(assignment.encode(errors="replace"), np.uint8) - ord("0")
    values = np.asarray(assignment)
    if values.shape != (variables,):
        raise InputError(
            f"an assignment needs one value for each of {variables} variables, "
            f"but has shape {values.shape}"
        )
    bits = values == 1
    if np.count_nonzero(bits) != np.count_nonzero(values):
        raise InputError("an assignment holds only 0 and 1; for spins, pass (spins + 1) // 2")
    return bits


def labelled(
    values: np.ndarray, labels: Iterable[Hashable] | None, numbered_from: int
) -> dict[Any, int]:
    keys = range(numbered_from, numbered_from + len(values)) if labels is None else labels
    return dict(zip(keys, values.tolist(), strict=True))


def read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
