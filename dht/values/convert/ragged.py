"""Strings of any length as one run of bytes. `str` is UTF-8, and stands for `bytes` only in ASCII, or they for it."""

from contextlib import suppress
from typing import Any

import numpy as np

from ...local.native import Array
from ...local.routing import Ragged, offsets_of
from . import plain, sources
from .outcome import WrongKind
from .texts import LAST_ASCII


def to_ragged(batch: Any, kind: type[str] | type[bytes]) -> tuple[Ragged, Array]:
    """A batch, in a form of `sources.as_batch`, as strings; and for each, whether it would come back different."""
    if not len(batch):
        return _from_bytes([], kind)
    if sources.is_arrow(batch):
        return _from_arrow(batch, kind)
    if isinstance(batch, list):
        return _from_list(batch, kind)
    if batch.ndim != 1:
        raise WrongKind(f"an item has shape {batch.shape[1:]}, and is no string")
    if batch.dtype.kind not in "OSTUV":
        raise WrongKind(f"{batch.dtype} is of another kind than {kind.__name__}")
    return _from_list(batch.tolist(), kind)


def _from_arrow(column: Any, kind: type[str] | type[bytes]) -> tuple[Ragged, Array]:
    from .arrow_columns import check_valid, strings_of
    from .arrow_types import decoded, string_type

    column = decoded(column)
    check_valid(column)
    strings = strings_of(column)
    given = string_type(column.type) or bytes
    return strings, _lost(strings, given, kind)


def _from_list(items: list[Any], kind: type[str] | type[bytes]) -> tuple[Ragged, Array]:
    types = set(map(type, items))
    if types == {bytes}:
        return _from_bytes(items, kind)
    if types == {str}:
        with suppress(UnicodeEncodeError):  # then they go one by one, to find which it was
            strings = _encoded(items)
            return strings, _lost(strings, str, kind)
    encoded = [encode_one(item, kind) for item in items]
    lost = np.array([string is None for string in encoded], bool)
    return Ragged.of([string or b"" for string in encoded]), lost


def _encoded(texts: list[str]) -> Ragged:
    joined = "".join(texts)
    if not joined.isascii():
        return Ragged.of(list(map(str.encode, texts)))
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))  # a letter is a byte, so all are encoded at once
    return Ragged(np.frombuffer(joined.encode(), np.uint8), offsets_of(lengths))


def _from_bytes(items: list[bytes], kind: type[str] | type[bytes]) -> tuple[Ragged, Array]:
    strings = Ragged.of(items)
    return strings, _lost(strings, bytes, kind)


def encode_one(item: Any, kind: type[str] | type[bytes]) -> bytes | None:
    """The bytes of one string, or None if it would come back different."""
    if isinstance(item, str):
        try:
            return str.encode(item, "utf-8" if kind is str else "ascii")
        except UnicodeEncodeError:  # UTF-8 has no code for half a surrogate pair
            return None
    if isinstance(item, sources.BYTES_TYPES):
        string = item if type(item) is bytes else bytes(item)
        return string if kind is bytes or string.isascii() else None
    if sources.is_arrow_scalar(item):
        return encode_one(item.as_py(), kind)
    if isinstance(item, np.ndarray | np.void) and item.ndim == 0 and item.dtype.kind in "OSTUV":
        return encode_one(sources.unmasked(np.asanyarray(item)).item(), kind)
    raise plain.wrong_kind(item, kind.__name__)


def _lost(strings: Ragged, given: type, wanted: type) -> Array:
    lost = np.zeros(len(strings), bool)
    if given is not wanted:
        beyond_ascii = np.flatnonzero(strings.data > LAST_ASCII)
        lost[strings.offsets.searchsorted(beyond_ascii, side="right") - 1] = True
    return lost
