"""One order for labels of any type, the same in every process."""

import dataclasses
from collections.abc import Hashable, Iterable
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any

import numpy as np

from ssmc_jax.core.errors import InputError


def sorted_labels(labels: Iterable[Hashable]) -> tuple[Any, ...]:
    """Each label once: numbers, then strings, bytes, tuples, frozensets and other objects.

    Objects that nothing but their address tells apart keep the order in which they came.
    """
    try:
        distinct = dict.fromkeys(labels)
    except TypeError as error:
        raise InputError(f"a label must be hashable: {error}") from None
    return tuple(sorted(distinct, key=_canonical_key))


def _canonical_key(label: Any) -> tuple[Any, ...]:
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, Real | Decimal) and label == label:
        return 0, label
    if isinstance(label, str):
        return 1, label
    if isinstance(label, bytes):
        return 2, label
    if isinstance(label, tuple | list):
        return 3, [_canonical_key(part) for part in label]
    if isinstance(label, frozenset | set):
        return 4, sorted(map(_canonical_key, label))
    return 5, type(label).__module__, type(label).__qualname__, _canonical_key(_contents(label))


def _contents(label: Any) -> Any:
    if isinstance(label, Enum):
        return label.name
    if dataclasses.is_dataclass(label) and not isinstance(label, type):
        fields = [getattr(label, field.name) for field in dataclasses.fields(label)]
        if type(label).__hash__ is not object.__hash__:  # compared by value, so free of cycles
            return fields
    if type(label).__repr__ is not object.__repr__:
        return repr(label)
    attributes = sorted(getattr(label, "__dict__", {}).items())
    return [item for item in attributes if isinstance(item[1], Real | str | bytes)]
