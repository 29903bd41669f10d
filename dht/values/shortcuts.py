"""One item as the bytes of its words, and back, without the microseconds that the general conversion would take.

A packer handles the common case only. It returns None for the rest, which the general conversion then judges.
"""

import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from .layout import DType, element, leaves

Packer = Callable[[Any], bytes | None]
Unpacker = Callable[[Any], Any]

FEW_ITEMS = 16  # up to so many, packing one by one beats the fixed cost of the general conversion

_STRUCT_CODES = {
    "b1": "?",
    "i1": "b",
    "i2": "h",
    "i4": "i",
    "i8": "q",
    "u1": "B",
    "u2": "H",
    "u4": "I",
    "u8": "Q",
    "f2": "e",
    "f4": "f",
    "f8": "d",
}
_INTEGER_TYPES = frozenset([int, bool, *(np.dtype(code).type for code in np.typecodes["AllInteger"])])
_UTF_32 = "utf-32-le" if np.little_endian else "utf-32-be"  # how NumPy keeps the characters of a U item


def packer(dtype: DType, size: int, is_key: bool) -> Packer:
    """For a packed dtype whose items are filled up with zeros to `size` bytes."""
    layout = _number_layout(dtype, size)
    if layout is not None and dtype.kind in "iu":
        return _integer_packer(layout)
    by_type = _packers_by_type(dtype, size, is_key)

    def pack(item: Any) -> bytes | None:
        chosen = by_type.get(type(item))
        return chosen(item) if chosen else None

    return pack


def unpacker(dtype: DType, size: int) -> Unpacker | None:
    """For a packed dtype whose items have a plain Python type."""
    width = dtype.itemsize
    if dtype.kind == "S":
        return lambda buffer: bytes(buffer)[:width].rstrip(b"\0")
    if dtype.kind == "U":
        return lambda buffer: bytes(buffer)[:width].decode(_UTF_32, "surrogatepass").rstrip("\0")
    layout = _number_layout(dtype, size)
    if layout is None:
        return None
    unpack = layout.unpack_from
    return lambda buffer: unpack(buffer)[0]


def _packers_by_type(dtype: DType, size: int, is_key: bool) -> dict[type, Packer]:
    if dtype.shape:
        return _subarray_packers(dtype, size, is_key)
    if dtype.names:
        fields = [packer(dtype[name], dtype[name].itemsize, is_key) for name in dtype.names]
        return {tuple: _sequence_packer(fields, size), np.void: _copier(dtype, size, is_key)}
    if dtype.kind == "S":
        return {bytes: _bytes_packer(dtype, size)}
    if dtype.kind == "U":
        return {str: _str_packer(dtype, size)}
    layout = _number_layout(dtype, size)
    if layout is None:
        return {dtype.type: _copier(dtype, size, is_key)}
    if dtype.kind == "b":
        return {bool: layout.pack}
    pack_float = _float_packer(layout, is_key)
    return {float: pack_float, dtype.type: pack_float, int: _whole_float_packer(dtype, layout)}


def _subarray_packers(dtype: DType, size: int, is_key: bool) -> dict[type, Packer]:
    by_type: dict[type, Packer] = {np.ndarray: _copier(dtype, size, is_key)}
    length = dtype.shape[0]
    if length <= FEW_ITEMS and not dtype.base.names:  # among records, a tuple could be a row or a record
        inner = element(dtype)
        by_type[list] = _sequence_packer([packer(inner, inner.itemsize, is_key)] * length, size)
        by_type[tuple] = by_type[list]
    return by_type


def _sequence_packer(parts: list[Packer], size: int) -> Packer:
    """For the fields of a record, or the elements of a subarray."""

    def pack(items: Any) -> bytes | None:
        if len(items) != len(parts):
            return None
        words = bytearray()
        for part, item in zip(parts, items, strict=True):
            piece = part(item)
            if piece is None:
                return None
            words += piece
        return bytes(words.ljust(size, b"\0"))

    return pack


def _copier(dtype: DType, size: int, is_key: bool) -> Packer:
    """For NumPy's own items, which may have the right bytes already. The floats in a key may have to change."""
    if is_key and any(leaf.dtype.kind in "fc" for leaf in leaves(np.empty(0, dtype))):
        return lambda item: None

    def pack(item: Any) -> bytes | None:
        is_alike = item.dtype == dtype.base and item.shape == dtype.shape
        return item.tobytes().ljust(size, b"\0") if is_alike else None

    return pack


def _number_layout(dtype: DType, size: int) -> struct.Struct | None:
    code = _STRUCT_CODES.get(f"{dtype.kind}{dtype.itemsize}")
    if code is None:
        return None
    padding = size - dtype.itemsize
    return struct.Struct(f"={code}{padding}x")


def _integer_packer(layout: struct.Struct) -> Packer:
    def pack(item: Any) -> bytes | None:
        try:
            return layout.pack(item) if type(item) in _INTEGER_TYPES else None
        except (struct.error, OverflowError):
            return None

    return pack


def _float_packer(layout: struct.Struct, is_key: bool) -> Packer:
    def pack(number: float) -> bytes | None:
        is_nan = number != number
        if is_nan:  # it has many patterns of bits
            return None
        if is_key and number == 0:
            number = 0.0  # and never -0.0
        try:
            return layout.pack(number)
        except OverflowError:
            return None

    return pack


def _whole_float_packer(dtype: DType, layout: struct.Struct) -> Packer:
    exact_up_to = 2 ** (np.finfo(dtype).nmant + 1)
    return lambda number: layout.pack(number) if abs(number) <= exact_up_to else None


def _bytes_packer(dtype: DType, size: int) -> Packer:
    width = dtype.itemsize

    def pack(text: bytes) -> bytes | None:
        if len(text) > width or text.endswith(b"\0"):
            return None
        return text.ljust(size, b"\0")

    return pack


def _str_packer(dtype: DType, size: int) -> Packer:
    width = dtype.itemsize // 4

    def pack(text: str) -> bytes | None:
        if len(text) > width or text.endswith("\0"):
            return None
        return text.encode(_UTF_32, "surrogatepass").ljust(size, b"\0")

    return pack
