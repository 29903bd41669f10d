"""Where the plain fields of a dtype lie, however deep its records and subarrays go."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..local.native import Array

DType = np.dtype[Any]
Field = tuple[int, str, int, int]  # byte offset, NumPy kind, bytes of one item, number of items


def packed(dtype: DType) -> DType:
    """The same fields with no gaps between them, in this machine's byte order."""
    if dtype.shape:
        inner = packed(dtype.base)
        return np.dtype((inner.base, dtype.shape + inner.shape))
    if dtype.names:
        return np.dtype([(name, packed(dtype[name])) for name in dtype.names])
    return dtype.newbyteorder("=")


def leaves(array: Array) -> Iterator[Array]:
    """Views of the plain fields of records, in order."""
    if array.dtype.names:
        for name in array.dtype.names:
            yield from leaves(array[name])
    else:
        yield array


def plain_fields(dtype: DType, offset: int = 0) -> Iterator[Field]:
    """The runs of plain items in a packed dtype. A subarray of records has runs for each of its records."""
    base = dtype.base
    count = int(np.prod(dtype.shape))
    if not base.names:
        yield offset, base.kind, base.itemsize, count
        return
    for _ in range(count):
        for name in base.names:
            yield from plain_fields(base[name], offset)
            offset += base[name].itemsize


def element(dtype: DType) -> DType:
    """What a subarray holds along its first axis."""
    return np.dtype((dtype.base, dtype.shape[1:]))
