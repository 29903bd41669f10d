"""NumPy arrays of any fixed-size dtype as Arrow arrays, and back: the form in which they are stored and sent.

Records are structs, subarrays are fixed-size lists, and plain fields have their `stored_type`.
"""

import numpy as np
import pyarrow as pa

from ..local.native import Array, as_bytes
from ..local.routing import Ragged
from .convert.arrow_columns import from_column, strings_of
from .convert.arrow_types import decoded, decoded_type, plain_dtype, stored_type, string_type
from .convert.outcome import Rules
from .layout import DType, packed


def to_arrow(array: Array, trimmed: bool = False) -> pa.Array:
    """If `trimmed`, `S` fields are binaries of any length, without the NULs that pad them."""
    if array.ndim > 1:
        count, length, *inner_shape = array.shape
        elements = to_arrow(array.reshape(count * length, *inner_shape), trimmed)
        return pa.FixedSizeListArray.from_arrays(elements, length)
    names = array.dtype.names
    if names:
        return pa.StructArray.from_arrays([to_arrow(array[name], trimmed) for name in names], names)
    kind = array.dtype.kind
    if kind == "U":
        return _short_strings([text.encode() for text in array.tolist()], pa.string())
    if kind == "S" and trimmed:
        return _short_strings(array.tolist(), pa.binary())
    native = np.ascontiguousarray(array, array.dtype.newbyteorder("="))
    data = np.packbits(native, bitorder="little") if kind == "b" else as_bytes(native)
    return pa.Array.from_buffers(stored_type(native.dtype), len(array), [None, pa.py_buffer(data)])


def from_arrow(column: pa.Array | pa.ChunkedArray, dtype: DType) -> Array:
    """A column of a file as `dtype`, in this machine's byte order. Raises ValueError if anything would be lost."""
    items, lost = from_column(column, packed(dtype), Rules(casting=True))
    if lost.any():
        raise ValueError(f"a column of {column.type} holds items that do not fit {dtype}")
    return items


def dtype_of(kind: pa.DataType) -> DType:
    """The dtype that holds any item of this type. For strings of any length, that is `str` or `bytes`."""
    strings = string_type(decoded_type(kind))
    return np.dtype(strings) if strings else _fixed_dtype_of(kind)


def strings_to_arrow(data: Array, offsets: Array, kind: pa.DataType) -> pa.Array:
    """`kind` is large_string or large_binary for offsets of 64 bits, and string or binary for those of 32."""
    return pa.Array.from_buffers(kind, len(offsets) - 1, [None, pa.py_buffer(offsets), pa.py_buffer(data)])


def strings_from_arrow(column: pa.Array | pa.ChunkedArray) -> tuple[Array, Array]:
    """The bytes of a column of strings, and their offsets from 0. Raises ValueError for nulls, or for other types."""
    strings = strings_of(decoded(column))
    return strings.data, strings.offsets


def _short_strings(strings: list[bytes], kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
    """`kind` is string or binary. PyArrow's general builder would load pandas, so it gets only what needs chunks."""
    column = Ragged.of(strings)
    if column.offsets[-1] > np.iinfo(np.int32).max:
        return pa.array(strings, kind)
    return strings_to_arrow(column.data, column.offsets.astype(np.int32), kind)


def _fixed_dtype_of(kind: pa.DataType) -> DType:
    kind = decoded_type(kind)
    if pa.types.is_struct(kind):
        return np.dtype([(field.name, _fixed_dtype_of(field.type)) for field in kind])
    if pa.types.is_fixed_size_list(kind):
        inner = _fixed_dtype_of(kind.value_type)
        return np.dtype((inner.base, (kind.list_size, *inner.shape)))
    dtype = plain_dtype(kind)
    if dtype is None:
        raise ValueError(f"the Arrow type {kind} has no fixed size: give a dtype")
    return dtype
