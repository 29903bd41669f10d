"""A bound of a range need not be a key: 2.5 cuts the integers just after 2, and "abc" cuts `U2` just after "ab"."""

import math
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ...local.native import Array
from ..layout import DType
from . import numbers, sources, times
from .texts import TEXT_KINDS
from .times import TIME_KINDS


class Cut(NamedTuple):
    key: Array  # a batch of one key, with no other possible key between it and the bound
    after: bool  # whether the bound is greater than that key


def cut_near(bound: Any, dtype: DType) -> Cut | None:
    """For a bound of the right kind that is no key. None if it has no plain place among the keys, as for records."""
    if isinstance(bound, np.ndarray):
        bound = bound[()]
    if sources.is_pandas_time(bound):
        bound = bound.to_numpy()
    if dtype.kind in TIME_KINDS:
        floor = times.floor(bound, dtype)
        return None if floor is None else Cut(*floor)
    if isinstance(bound, np.generic):
        bound = bound.item()
    if dtype.kind in TEXT_KINDS and isinstance(bound, str | bytes):
        return _among_texts(bound, dtype)
    is_real = isinstance(bound, int | float | Decimal | Fraction) and bound == bound
    if dtype.kind in "biuf" and is_real:
        key = _nearest_float(bound, dtype) if dtype.kind == "f" else _nearest_integer(bound, dtype)
        return Cut(key, after=key.item() < bound)
    return None


def _among_texts(bound: str | bytes, dtype: DType) -> Cut | None:
    is_same_kind = isinstance(bound, str) == (dtype.kind == "U")
    if not (is_same_kind or bound.isascii()):
        return None
    return Cut(np.array([bound], dtype), after=True)  # NumPy cuts it short


def _nearest_integer(bound: Any, dtype: DType) -> Array:
    low, high = numbers.limits(dtype)
    within = min(max(bound, low), high)
    return np.array([math.floor(within)], dtype)


def _nearest_float(bound: Any, dtype: DType) -> Array:
    most = float(np.finfo(dtype).max)
    within = min(max(bound, -most), most)
    return np.array([float(within)], dtype)
