"""Dates and durations in another unit, in whole numbers. NumPy's own casts round down, and wrap round on overflow.

A time with a zone stands for its instant in UTC.
"""

import datetime
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ...local.native import Array
from ..layout import DType
from .numbers import cast_numbers, from_integers
from .outcome import Outcome, WrongKind, whole

TIME_KINDS = "Mm"
SPELLING_KINDS = "iufSU"  # counts and ISO dates: they spell times, unless they come as one NumPy array

_COUNT = np.dtype(np.int64)  # a time is a count of its unit; for dates, since 1970
_MOST = 2**63 - 1
_NAT = -(2**63)  # the count that means "not a time"

_SECOND = 10**18  # lengths are in attoseconds, NumPy's finest unit
_DAY = 86_400 * _SECOND
_ATTOSECONDS = {
    "W": 7 * _DAY,
    "D": _DAY,
    "h": 3600 * _SECOND,
    "m": 60 * _SECOND,
    "s": _SECOND,
    "ms": 10**15,
    "us": 10**12,
    "ns": 10**9,
    "ps": 10**6,
    "fs": 10**3,
    "as": 1,
}
_MONTHS = {"Y": 12, "M": 1}  # these units have no fixed length
_CALENDAR_REACH = 2**48  # days or months from 1970 within which NumPy's calendar cannot overflow

_DAYS_DTYPE = np.dtype("M8[D]")
_MONTHS_DTYPE = np.dtype("M8[M]")
_EPOCH = datetime.datetime(1970, 1, 1)
_EPOCH_UTC = _EPOCH.replace(tzinfo=datetime.timezone.utc)
_MICROSECOND = datetime.timedelta(microseconds=1)
_DECIMALS = re.compile(r"(?<=:\d\d:\d\d)\.(\d*)")


def cast_times(array: Array, dtype: DType) -> Outcome:
    """Dates as dates, or durations as durations."""
    counts = array.view(_COUNT)
    if _unit(array.dtype) == "generic":  # bare counts, or NaT
        return whole(counts.view(dtype))
    is_nat = counts == _NAT
    changed = _change_unit(np.where(is_nat, 0, counts), array.dtype, dtype)
    return Outcome(np.where(is_nat, _NAT, changed.items).view(dtype), changed.lost)


def from_counts(counts: Array, dtype: DType) -> Outcome:
    """Whole numbers as so many of the dtype's unit."""
    return _as_times(cast_numbers(counts, _COUNT), dtype)


def from_python_counts(counts: Sequence[int], dtype: DType) -> Outcome:
    return _as_times(from_integers(counts, _COUNT), dtype)


def not_times(count: int, dtype: DType) -> Outcome:
    return whole(np.full(count, _NAT).view(dtype))


def from_dates(dates: Sequence[datetime.date], dtype: DType) -> Outcome:
    return _from_attoseconds([_attoseconds(_since_epoch(date)) for date in dates], dtype)


def from_durations(durations: Sequence[datetime.timedelta], dtype: DType) -> Outcome:
    return _from_attoseconds([_attoseconds(duration) for duration in durations], dtype)


def from_iso_texts(texts: Sequence[str], dtype: DType) -> Outcome:
    """NumPy reads the whole seconds. With the decimals it would choose a unit so fine that the year might not fit."""
    try:
        seconds = np.array([_DECIMALS.sub("", text) for text in texts], "M8[s]")
    except (ValueError, OverflowError) as error:
        raise WrongKind(str(error)) from None
    is_nat = np.isnat(seconds)
    counts = np.where(is_nat, 0, seconds.view(_COUNT)).tolist()
    instants = [count * _SECOND + _decimals(text) for count, text in zip(counts, texts, strict=True)]
    outcome = _from_attoseconds(instants, dtype)
    outcome.items.view(_COUNT)[is_nat] = _NAT
    return outcome


def floor(time: Any, dtype: DType) -> tuple[Array, bool] | None:
    """The last item of `dtype` before a time that it cannot hold, or else its first; and whether it is before."""
    length = _exact_length(time)
    if length is None:
        return None
    if _in_months(dtype):
        days = np.array([length // _DAY], _DAYS_DTYPE)
        return days.astype(dtype), True
    count = length // _step(dtype, _ATTOSECONDS)
    within = min(max(count, -_MOST), _MOST)
    return np.array([within], _COUNT).view(dtype), count >= within


def _exact_length(time: Any) -> Any:
    """The attoseconds of a duration, or of a date since 1970; None if it is neither."""
    if isinstance(time, np.datetime64) and _in_months(time.dtype):
        time = time.astype(_DAYS_DTYPE)
    if isinstance(time, np.datetime64 | np.timedelta64):
        return None if _in_months(time.dtype) else int(time.astype(_COUNT)) * _step(time.dtype, _ATTOSECONDS)
    if isinstance(time, datetime.date):
        return _attoseconds(_since_epoch(time))
    if isinstance(time, datetime.timedelta):
        return _attoseconds(time)
    if isinstance(time, str):
        return _exact_length(np.datetime64(_DECIMALS.sub("", time), "s")) + _decimals(time)
    return None


def _decimals(text: str) -> int | Fraction:
    """The attoseconds that follow the whole seconds."""
    match = _DECIMALS.search(text)
    return Fraction(f"0.{match[1]}0") * _SECOND if match else 0


def _since_epoch(date: datetime.date) -> datetime.timedelta:
    if not isinstance(date, datetime.datetime):
        return date - _EPOCH.date()
    has_zone = date.utcoffset() is not None
    return date - (_EPOCH_UTC if has_zone else _EPOCH)


def _attoseconds(duration: datetime.timedelta) -> int:
    return duration // _MICROSECOND * _ATTOSECONDS["us"]


def _from_attoseconds(lengths: Sequence[Any], dtype: DType) -> Outcome:
    if dtype.kind == "M" and _in_months(dtype):
        days = _from_attoseconds(lengths, _DAYS_DTYPE)
        return cast_times(days.items, dtype).also_lost(days.lost)
    step = _step(dtype, _ATTOSECONDS)
    outcome = from_python_counts([length // step for length in lengths], dtype)
    too_fine = np.array([length % step != 0 for length in lengths], bool)
    return outcome.also_lost(too_fine | np.isnat(outcome.items))


def _as_times(counts: Outcome, dtype: DType) -> Outcome:
    return Outcome(counts.items.view(dtype), counts.lost)


def _unit(dtype: DType) -> str:
    return np.datetime_data(dtype)[0]


def _in_months(dtype: DType) -> bool:
    return _unit(dtype) in _MONTHS


def _step(dtype: DType, lengths: dict[str, int]) -> int:
    """The length of one count of this dtype, which may be several units, as in `m8[15m]`."""
    unit, multiple = np.datetime_data(dtype)
    if unit not in lengths:
        raise WrongKind(f"{dtype} has no fixed length in the other unit")
    return multiple * lengths[unit]


def _change_unit(counts: Array, given: DType, wanted: DType) -> Outcome:
    """Counts of one unit as counts of another."""
    if given.kind == "M" and _in_months(given) != _in_months(wanted):
        return _through_calendar(counts, given, wanted)
    lengths = _MONTHS if _in_months(given) else _ATTOSECONDS
    ratio = Fraction(_step(given, lengths), _step(wanted, lengths))
    if max(ratio.numerator, ratio.denominator) > _MOST:
        return Outcome(np.zeros_like(counts), counts != 0)
    quotients, remainders = np.divmod(counts, ratio.denominator)
    too_far = np.abs(quotients) > _MOST // ratio.numerator
    return Outcome(quotients * ratio.numerator, too_far | (remainders != 0))


def _through_calendar(counts: Array, given: DType, wanted: DType) -> Outcome:
    """Between dates in months or years and dates in a fixed unit, by way of whole months and whole days."""
    near = _MONTHS_DTYPE if _in_months(given) else _DAYS_DTYPE
    far = _DAYS_DTYPE if _in_months(given) else _MONTHS_DTYPE
    before = _change_unit(counts, given, near)
    unusable = before.lost | (np.abs(before.items) > _CALENDAR_REACH)
    dates = np.where(unusable, 0, before.items).view(near)
    crossed = dates.astype(far)
    within_a_month = crossed.astype(near) != dates
    return _change_unit(crossed.view(_COUNT), far, wanted).also_lost(unusable | within_a_month)
