"""What a conversion is asked for, and what it answers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...local.native import Array
from ..layout import DType


class WrongKind(ValueError):
    """Items that no value would make right: text for numbers, a list of the wrong length, a null."""


MISSING = "a table holds no nulls, and some items are null or masked"


@dataclass(frozen=True)
class Rules:
    seeking: bool = False  # the items are only looked for, so two spellings of one key do no harm
    rounding: bool = True  # Python's own floats may round, as they have no dtype; those from an array may not
    casting: bool = False  # Arrow may change a column's kind, say from text to numbers, if it can change it back


class Outcome(NamedTuple):
    items: Array  # of the wanted dtype; one that is lost holds anything
    lost: Array  # for each item, whether it would come back different

    def also_lost(self, more: Array) -> "Outcome":
        return Outcome(self.items, self.lost | more)


def whole(items: Array) -> Outcome:
    """Nothing was lost."""
    return Outcome(items, np.zeros(len(items), bool))


def nothing(dtype: DType) -> Outcome:
    return whole(np.empty(0, dtype))


def as_records(fields: list[Outcome], dtype: DType) -> Outcome:
    """Records from the outcome for each of their fields, in order."""
    count = len(fields[0].items)
    records = np.zeros(count, dtype)
    lost = np.zeros(count, bool)
    for name, field in zip(dtype.names or (), fields, strict=True):
        records[name] = field.items
        lost |= field.lost
    return Outcome(records, lost)


def as_subarrays(elements: Outcome, count: int, dtype: DType) -> Outcome:
    """`count` subarrays from their elements, which lie end to end."""
    lost = np.logical_or.reduce(elements.lost.reshape(count, -1), axis=1)
    return Outcome(elements.items.reshape(count, *dtype.shape), lost)


def side_by_side(columns: list[Outcome]) -> Outcome:
    """Subarrays that each have one element from every column."""
    items = np.stack([column.items for column in columns], axis=1)
    return Outcome(items, np.any([column.lost for column in columns], axis=0))


def check_field_names(given: list[str], dtype: DType) -> None:
    """Fields go by name, in any order. To leave one out would merge the keys that differ only there."""
    wanted = list(dtype.names or ())
    if len(given) != len(wanted) or set(given) != set(wanted):
        raise WrongKind(f"the fields are {given}, not {wanted}")
