"""Other instances of the field suite's families.

They come from `benchmarks/families.py`, and no default was chosen on them. Each side runs as in the
field suite, on the same day. A cell is the distance from the best answer that any side found.
"""

from collections.abc import Iterator

from benchmarks import families
from benchmarks.compare.contenders import Row
from benchmarks.compare.sections import field
from benchmarks.compare.sections.field import tables as tables
from benchmarks.compare.setting import Setting
from benchmarks.compare.tables import Summary


def measure(setting: Setting) -> Iterator[Row]:
    return field.gaps(setting, families.written(setting.scratch, 9 if setting.quick else 1))


def summary(rows: list[Row]) -> Summary:
    return field.summary(rows, "Other instances of its families")
