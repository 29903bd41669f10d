"""Arrow's types beside NumPy's, and its columns in their plainest form."""

from typing import Any

import numpy as np
import pyarrow as pa

from ...local.native import Array
from ..layout import DType
from .outcome import MISSING, WrongKind

_EXACT_TIMES = [np.dtype(f"M8[{unit}]") for unit in ("ms", "us", "ns")]  # the units that Parquet has
_NUMBERS = {pa.from_numpy_dtype(np.dtype(code)): np.dtype(code) for code in "?bhiqBHIQefd"}
_STRINGS = (pa.string(), pa.large_string(), pa.string_view())
_BINARIES = (pa.binary(), pa.large_binary(), pa.binary_view())


def stored_type(dtype: DType) -> pa.DataType:
    """How a plain field is stored. What Parquet cannot hold exactly is a count, for a time, or else raw bytes."""
    is_long_double = dtype.kind == "f" and dtype.itemsize > 8
    if dtype in _EXACT_TIMES or (dtype.kind in "biuf" and not is_long_double):
        return pa.from_numpy_dtype(dtype)
    if dtype.kind == "U":
        return pa.string()
    if dtype.kind in "mM":
        return pa.int64()
    return pa.binary(dtype.itemsize)


def plain_dtype(kind: pa.DataType) -> DType | None:
    """The plain dtype that holds any item of this type, if there is one."""
    if pa.types.is_fixed_size_binary(kind) and not pa.types.is_decimal(kind) and kind.byte_width:
        return np.dtype(f"S{kind.byte_width}")
    if pa.types.is_timestamp(kind):
        return np.dtype(f"M8[{kind.unit}]")
    if pa.types.is_date(kind):
        return np.dtype("M8[D]" if pa.types.is_date32(kind) else "M8[ms]")
    if pa.types.is_duration(kind) or pa.types.is_time(kind):
        return np.dtype(f"m8[{kind.unit}]")
    return None if isinstance(kind, pa.BaseExtensionType) else _NUMBERS.get(kind)


def string_type(kind: pa.DataType) -> type[str] | type[bytes] | None:
    """The Python type of a column of strings of any length."""
    if kind in _STRINGS:
        return str
    return bytes if kind in _BINARIES else None


def is_list(kind: pa.DataType) -> bool:
    tests = (
        pa.types.is_fixed_size_list,
        pa.types.is_list,
        pa.types.is_large_list,
        pa.types.is_list_view,
        pa.types.is_large_list_view,
    )
    return any(test(kind) for test in tests)


def decoded_type(kind: pa.DataType) -> pa.DataType:
    """The type of the items themselves, beneath any encoding."""
    if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        return decoded_type(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return decoded_type(kind.storage_type)
    return kind


def decoded(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """The items in one piece and with no encoding. None may be null."""
    if isinstance(column, pa.ChunkedArray):
        return _joined(column)
    if pa.types.is_dictionary(column.type):
        return decoded(_widened(column.dictionary).take(column.indices))
    if pa.types.is_run_end_encoded(column.type):
        import pyarrow.compute

        return decoded(pyarrow.compute.run_end_decode(column))
    if isinstance(column, pa.ExtensionArray):
        return decoded(column.storage)
    if column.null_count:
        raise WrongKind(MISSING)
    return column


def column_shape(column: pa.Array | pa.ChunkedArray, dtype: DType) -> tuple[int, ...]:
    """Its length, and then those of its first list, and of the first in that. A table may be rows of subarrays."""
    kind = decoded_type(column.type)
    if pa.types.is_struct(kind) and dtype.shape and not dtype.base.names:
        return len(column), kind.num_fields
    if not len(column) or not is_list(kind):
        return (len(column),)
    first = decoded(column[:1]).flatten()
    return len(column), *column_shape(first, dtype)


def to_numpy(column: pa.Array, dtype: DType) -> Array:
    """The memory of a decoded column that is not empty, as its `plain_dtype`. PyArrow's way there may load pandas."""
    data = column.buffers()[1]
    start = column.offset
    if dtype.kind == "b":
        bits = np.unpackbits(np.frombuffer(data, np.uint8), count=start + len(column), bitorder="little")
        return bits[start:].view(bool)
    size = column.type.bit_width // 8
    if size == dtype.itemsize:
        return np.frombuffer(data, dtype, len(column), start * size)
    counts = np.frombuffer(data, np.int32, len(column), start * size)  # date32 and time32
    return counts.astype(np.int64).view(dtype)


def imported(items: Any) -> pa.Array | pa.ChunkedArray:
    """The column of any library that speaks Arrow's C interface. A table is a column of records."""
    return pa.array(items) if hasattr(items, "__arrow_c_array__") else pa.chunked_array(items)


def from_scalars(scalars: list[pa.Scalar]) -> pa.ChunkedArray:
    """Scalars of one type as a column."""
    return pa.chunked_array([pa.repeat(scalar, 1) for scalar in scalars])


def _joined(column: pa.ChunkedArray) -> pa.Array:
    if not column.num_chunks:
        return pa.nulls(0, decoded_type(column.type))
    if column.num_chunks == 1:
        return decoded(column.chunk(0))
    return pa.concat_arrays([_widened(decoded(chunk)) for chunk in column.chunks])


def _widened(column: pa.Array) -> pa.Array:
    """Strings with 64-bit offsets, so that joined or repeated they may pass 2 GB."""
    kind = string_type(column.type)
    if kind is None:
        return column
    return column.cast(pa.large_string() if kind is str else pa.large_binary())
