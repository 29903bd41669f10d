"""Numbers of one type as numbers of another. What counts is each number's value: 3.0 fits `u1`, and 300 does not."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...local.native import Array
from ..layout import DType
from .outcome import Outcome, whole

NUMBER_KINDS = "biufc"


def cast_numbers(array: Array, dtype: DType, rounding: bool = False) -> Outcome:
    """With `rounding`, a float may become the nearest one of `dtype`, though never an infinity."""
    given = array.dtype.kind
    if given == "b":
        return whole(array.astype(dtype))
    if given == "c":
        return _from_complex(array, dtype, rounding)
    if dtype.kind == "c":
        real = cast_numbers(array, _part_of(dtype), rounding)
        return Outcome(real.items.astype(dtype), real.lost)
    if given == "f":
        return _floats_to_floats(array, dtype, rounding) if dtype.kind == "f" else _floats_to_integers(array, dtype)
    return _integers_to_floats(array, dtype) if dtype.kind == "f" else _integers_to_integers(array, dtype)


def from_integers(integers: Sequence[int], dtype: DType) -> Outcome:
    """Python's integers. NumPy, left to itself, makes floats of a list that has both 0 and 2**63."""
    for wide in (np.int64, np.uint64):
        try:
            array = np.array(integers, wide)
        except OverflowError:
            continue
        return cast_numbers(array, dtype)
    return from_exact_numbers(integers, dtype)


def from_exact_numbers(numbers: Sequence[Any], dtype: DType) -> Outcome:
    """Integers of any size, fractions and decimals, one by one. Python compares them with each other exactly."""
    if dtype.kind in "fc":
        equals = [_equal_float(number) for number in numbers]
        array = np.array([equal or 0 for equal in equals], np.float64)
    else:
        low, high = limits(dtype)
        equals = [_equal_integer(number, low, high) for number in numbers]
        array = np.array([equal or 0 for equal in equals], dtype)
    has_no_equal = np.array([equal is None for equal in equals], bool)
    return cast_numbers(array, dtype).also_lost(has_no_equal)


def _equal_float(number: Any) -> float | None:
    try:
        nearest = float(number)
    except (OverflowError, ValueError):
        return None
    return nearest if nearest == number else None


def _equal_integer(number: Any, low: int, high: int) -> int | None:
    try:
        fits = low <= number <= high and number == int(number)
    except ArithmeticError:  # a decimal NaN has no order
        return None
    return int(number) if fits else None


def limits(dtype: DType) -> tuple[int, int]:
    """The least and the greatest item of an integer or boolean dtype."""
    if dtype.kind == "b":
        return 0, 1
    bits = 8 * dtype.itemsize
    if dtype.kind == "u":
        return 0, 2**bits - 1
    return -(2 ** (bits - 1)), 2 ** (bits - 1) - 1


def _part_of(complex_dtype: DType) -> DType:
    return np.finfo(complex_dtype).dtype


def _integers_to_integers(array: Array, dtype: DType) -> Outcome:
    low, high = limits(dtype)
    given_low, given_high = limits(array.dtype)
    lost = np.zeros(len(array), bool)
    if given_low < low:
        lost |= array < low
    if given_high > high:
        lost |= array > high
    return Outcome(array.astype(dtype, copy=False), lost)


def _floats_to_integers(array: Array, dtype: DType) -> Outcome:
    low, high = limits(dtype)
    with np.errstate(invalid="ignore"):  # a signalling NaN
        wide = array.astype(np.promote_types(array.dtype, np.float64), copy=False)
        in_range = (wide >= float(low)) & (wide < float(high + 1))  # powers of two are exact as floats; `high` is not
        fits = in_range & (wide == np.trunc(wide))
    return Outcome(np.where(fits, wide, 0).astype(dtype), ~fits)


def _integers_to_floats(array: Array, dtype: DType) -> Outcome:
    """The way back is the test: to compare integers with floats, NumPy would round the integers too."""
    with np.errstate(over="ignore"):
        floats = array.astype(dtype)
    back = _floats_to_integers(floats, array.dtype)
    return Outcome(floats, back.lost | (back.items != array))


def _floats_to_floats(array: Array, dtype: DType, rounding: bool) -> Outcome:
    with np.errstate(all="ignore"):
        floats = array.astype(dtype, copy=False)
        if rounding:
            return Outcome(floats, np.isinf(floats) & np.isfinite(array))
        return Outcome(floats, (floats != array) & ~np.isnan(array))


def _from_complex(array: Array, dtype: DType, rounding: bool) -> Outcome:
    if dtype.kind != "c":
        return cast_numbers(array.real, dtype, rounding).also_lost(array.imag != 0)
    real = _floats_to_floats(array.real, _part_of(dtype), rounding)
    imaginary = _floats_to_floats(array.imag, _part_of(dtype), rounding)
    numbers = np.empty(len(array), dtype)
    numbers.real = real.items
    numbers.imag = imaginary.items
    return Outcome(numbers, real.lost | imaginary.lost)
