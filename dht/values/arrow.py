"""NumPy arrays of any fixed-size dtype as Arrow arrays, and back.

Records are structs, subarrays are fixed-size lists, and what Parquet cannot hold exactly is raw bytes.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from ..local.native import Array, as_bytes

_EXACT_TIMES = [np.dtype(f"M8[{unit}]") for unit in ("ms", "us", "ns")]


def _leaf_type(dtype: np.dtype[Any]) -> pa.DataType:
    if dtype.kind in "biu" or (dtype.kind == "f" and dtype.itemsize <= 8) or dtype in _EXACT_TIMES:
        return pa.from_numpy_dtype(dtype)
    return pa.string() if dtype.kind == "U" else pa.int64() if dtype.kind in "mM" else pa.binary(dtype.itemsize)


def to_arrow(array: Array, trimmed: bool = False) -> pa.Array:
    if array.ndim > 1:
        inner = to_arrow(array.reshape(len(array) * array.shape[1], *array.shape[2:]), trimmed)
        return pa.FixedSizeListArray.from_arrays(inner, array.shape[1])
    if names := array.dtype.names:
        return pa.StructArray.from_arrays([to_arrow(array[name], trimmed) for name in names], names)
    if trimmed and array.dtype.kind == "S":
        return pa.array(array.tolist(), pa.binary())
    if array.dtype.kind in "bU":
        return pa.array(array if array.dtype.kind == "b" else array.tolist(), _leaf_type(array.dtype))
    native = np.ascontiguousarray(array, array.dtype.newbyteorder("="))
    return pa.Array.from_buffers(_leaf_type(native.dtype), len(array), [None, pa.py_buffer(as_bytes(native))])


def from_arrow(column: pa.Array | pa.ChunkedArray, dtype: np.dtype[Any]) -> Array:
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if column.null_count:
        raise ValueError("a column has nulls")
    if dtype.shape:
        inner = from_arrow(column.flatten(), np.dtype((dtype.base, dtype.shape[1:])))
        return inner.reshape(len(column), *dtype.shape)
    if dtype.names:
        result = np.zeros(len(column), dtype)
        for name in dtype.names:
            result[name] = from_arrow(column.field(name), dtype[name])
        return result
    native = dtype.newbyteorder("=")
    if column.type != _leaf_type(native):
        column = column.cast(_leaf_type(native))
    if dtype.kind == "U":
        return np.array(column.to_pylist(), dtype)
    if dtype.kind == "b" or not len(column):
        return np.asarray(column.to_numpy(zero_copy_only=False) if len(column) else [], dtype)
    return np.frombuffer(column.buffers()[1], native, len(column), column.offset * dtype.itemsize)


def dtype_of(kind: pa.DataType) -> np.dtype[Any]:
    if kind in (pa.string(), pa.large_string()):
        return np.dtype(str)
    if kind in (pa.binary(), pa.large_binary()):
        return np.dtype(bytes)
    if pa.types.is_struct(kind):
        return np.dtype([(field.name, dtype_of(field.type)) for field in kind])
    if pa.types.is_fixed_size_list(kind):
        inner = dtype_of(kind.value_type)
        return np.dtype((inner.base, (kind.list_size, *inner.shape)))
    if pa.types.is_fixed_size_binary(kind):
        return np.dtype(f"S{kind.byte_width}")
    if pa.types.is_timestamp(kind):
        return np.dtype(f"M8[{kind.unit}]")
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return np.dtype(kind.to_pandas_dtype())
    raise ValueError(f"the Arrow type {kind} has no fixed size: give a dtype")


def strings_to_arrow(data: Array, offsets: Array, kind: pa.DataType) -> pa.Array:
    """`kind` is large_string or large_binary."""
    return pa.Array.from_buffers(kind, len(offsets) - 1, [None, pa.py_buffer(offsets), pa.py_buffer(data)])


def strings_from_arrow(column: pa.Array | pa.ChunkedArray) -> tuple[Array, Array]:
    """The bytes of a column of strings, and their offsets from 0."""
    if column.null_count:
        raise ValueError("a column has nulls")
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    large = pa.types.is_large_string(column.type) or pa.types.is_large_binary(column.type)
    if not (large or pa.types.is_string(column.type) or pa.types.is_binary(column.type)):
        raise ValueError(f"a column holds {column.type}, not text")
    if not len(column):
        return np.empty(0, np.uint8), np.zeros(1, np.int64)
    _, places, data = column.buffers()
    offsets = np.frombuffer(places, np.int64 if large else np.int32)[column.offset :][: len(column) + 1].astype(
        np.int64
    )
    return np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]], offsets - offsets[0]
