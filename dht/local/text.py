"""Lines of text, built a column at a time with no Python loop over the lines."""

import numpy as np

from .native import Array, kernels
from .routing import Ragged, offsets_of

Column = bytes | Ragged | Array  # the same text in every line, a string for each, or a number for each


def decimal(numbers: Array) -> Ragged:
    """Whole numbers that are not negative."""
    numbers = np.ascontiguousarray(numbers, np.int64)
    data = np.empty(len(numbers) * len(str(numbers.max(initial=0))), np.uint8)
    offsets = np.empty(len(numbers) + 1, np.int64)
    kernels.spell_numbers(numbers, len(numbers), data, offsets)
    return Ragged(data[: offsets[-1]], offsets)


def total_digits(numbers: Array) -> int:
    powers = range(1, len(str(numbers.max(initial=0))))
    return len(numbers) + sum(int(np.count_nonzero(numbers >= 10**power)) for power in powers)


def one_decimal(values: Array) -> Ragged:
    """As C's "%.1f" writes them."""
    distinct, which = np.unique(values, return_inverse=True)
    return Ragged.of([b"%.1f" % value for value in distinct.tolist()]).take(which)


def choice(indices: Array, *texts: bytes) -> Ragged:
    return Ragged.of(list(texts)).take(indices.astype(np.int64))


def join(*columns: Column) -> Ragged:
    """String i is the i-th entries of all columns, end to end. At least one column is not a constant."""
    parts = [decimal(column) if isinstance(column, np.ndarray) else column for column in columns]
    lengths = sum(len(part) if isinstance(part, bytes) else part.lengths for part in parts)
    offsets = offsets_of(np.asarray(lengths))
    data = np.empty(offsets[-1], np.uint8)
    cursors = offsets[:-1].copy()
    for part in parts:
        is_constant = isinstance(part, bytes)
        strings = Ragged.of([part]) if isinstance(part, bytes) else part
        kernels.place_strings(strings.data, strings.offsets, is_constant, len(cursors), cursors, data)
    return Ragged(data, offsets)
