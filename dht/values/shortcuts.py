"""One Python number or string as the bytes of its words, and back, without the microseconds that NumPy would take.

A packer handles the common case only. It returns None for the rest, which the general conversion then judges.
"""

import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from .layout import DType

Packer = Callable[[Any], bytes | None]
Unpacker = Callable[[Any], Any]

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
_INTEGER_TYPES = [int, bool, *(np.dtype(code).type for code in np.typecodes["AllInteger"])]
_UTF_32 = "utf-32-le" if np.little_endian else "utf-32-be"  # how NumPy keeps the characters of a U item


def packers(dtype: DType, size: int, is_key: bool) -> dict[type, Packer]:
    """For a packed dtype whose words take `size` bytes, a packer for each type of item that has one."""
    if dtype.kind == "S":
        return {bytes: _bytes_packer(dtype, size)}
    if dtype.kind == "U":
        return {str: _str_packer(dtype, size)}
    layout = _number_layout(dtype, size)
    if layout is None:
        return {}
    if dtype.kind == "b":
        return {bool: layout.pack}
    if dtype.kind in "iu":
        return dict.fromkeys(_INTEGER_TYPES, _integer_packer(layout))
    pack_float = _float_packer(layout, is_key)
    return {float: pack_float, dtype.type: pack_float, int: _whole_float_packer(dtype, layout)}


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


def _number_layout(dtype: DType, size: int) -> struct.Struct | None:
    code = _STRUCT_CODES.get(f"{dtype.kind}{dtype.itemsize}")
    if code is None:
        return None
    padding = size - dtype.itemsize
    return struct.Struct(f"={code}{padding}x")


def _integer_packer(layout: struct.Struct) -> Packer:
    def pack(number: int) -> bytes | None:
        try:
            return layout.pack(number)
        except (struct.error, OverflowError):
            return None

    return pack


def _float_packer(layout: struct.Struct, is_key: bool) -> Packer:
    def pack(number: float) -> bytes | None:
        is_nan = number != number
        if is_nan or (is_key and number == 0):  # these have several patterns of bits
            return None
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
