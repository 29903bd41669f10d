"""Just enough of Thrift's compact protocol to take a Parquet footer apart and put it together again.

A struct is a dict from field number to (type, value), and a list is (element type, values).
"""

from io import BytesIO
from typing import Any

TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, SET, MAP, STRUCT = range(1, 13)

Struct = dict[int, tuple[int, Any]]


def decode(data: bytes) -> Struct:
    return dict(_read(BytesIO(data), STRUCT))


def encode(struct: Struct) -> bytes:
    return _write(STRUCT, struct)


def _read_varint(stream: BytesIO) -> int:
    value = shift = 0
    while (byte := stream.read(1)[0]) & 128:
        value, shift = value | (byte & 127) << shift, shift + 7
    return value | byte << shift


def _read(stream: BytesIO, kind: int) -> Any:
    if kind in (TRUE, FALSE, BYTE, DOUBLE):  # a boolean in a list; that of a field is its type
        return stream.read(8 if kind == DOUBLE else 1)
    if kind in (I16, I32, I64):
        zigzag = _read_varint(stream)
        return zigzag >> 1 ^ -(zigzag & 1)
    if kind == BINARY:
        return stream.read(_read_varint(stream))
    if kind in (LIST, SET):
        size, element = divmod(stream.read(1)[0], 16)
        return element, [_read(stream, element) for _ in range(_read_varint(stream) if size == 15 else size)]
    if kind != STRUCT:
        raise ValueError(f"Thrift type {kind} has no place in a Parquet footer")
    struct, number = {}, 0
    while header := stream.read(1)[0]:
        step, field = divmod(header, 16)
        number = number + step if step else _read(stream, I16)
        struct[number] = field, b"" if field in (TRUE, FALSE) else _read(stream, field)
    return struct


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)


def _write(kind: int, value: Any) -> bytes:
    if kind in (I16, I32, I64):
        return _varint(value << 1 ^ value >> 63)
    if kind == BINARY:
        return _varint(len(value)) + bytes(value)
    if isinstance(value, bytes):  # also a struct that is already encoded
        return value
    if kind in (LIST, SET):
        element, items = value
        header = bytes([len(items) << 4 | element]) if len(items) < 15 else bytes([240 | element]) + _varint(len(items))
        return header + b"".join(_write(element, item) for item in items)
    parts, previous = [], 0
    for number, (field, content) in sorted(value.items()):
        near = 0 < number - previous < 16
        parts.append(bytes([(number - previous) << 4 | field]) if near else bytes([field]) + _write(I16, number))
        parts.append(_write(field, content))
        previous = number
    return b"".join(parts) + b"\0"
