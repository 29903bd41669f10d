"""One key of a `HashMap` at a time. Each call of a Python function shows in the time, so these make few."""

from typing import Any

import numpy as np

from .local.native import kernels, lib
from .segments.sizing import Storage
from .segments.transports import SharedTransport
from .values.columns import AnyCodec

MISSING = object()

_WORD = 2**64
_ALL_BITS = _WORD - 1
_RARE_WORD = 0x8F3A_61C5_D2B7_094E  # means "absent, or this very value"; a second search tells which


class SingleKeys:
    """For any dtypes and either transport: a key or a value travels as its bytes."""

    def __init__(self, storage: Storage, key: AnyCodec, value: AnyCodec) -> None:
        self._storage = storage
        self._key = key
        self._value = value

    def find(self, key: Any) -> Any:
        """The value, or MISSING."""
        packed = self._key.pack_sought(key)
        value = None if packed is None else self._storage.transport.find_one(packed)
        return MISSING if value is None else self._value.unpack_one(value)

    def put(self, key: Any, value: Any) -> int:
        """Returns the outcome."""
        packed = self._key.pack_one(key)
        return self._storage.transport.write_one(kernels.OP_REPLACE, packed, self._value.pack_one(value))

    def remove(self, key: Any) -> bool:
        packed = self._key.pack_sought(key)
        if packed is None:
            return False
        return self._storage.transport.write_one(kernels.OP_REMOVE, packed, b"") == kernels.PRESENT


class SingleWords(SingleKeys):
    """For 64-bit integers in shared memory: Python's own integers go to the kernels as they are."""

    def __init__(self, storage: Storage, key: AnyCodec, value: AnyCodec) -> None:
        super().__init__(storage, key, value)
        self._least_key = np.iinfo(key.dtype.name).min
        self._greatest_key = np.iinfo(key.dtype.name).max
        self._least_value = np.iinfo(value.dtype.name).min
        self._greatest_value = np.iinfo(value.dtype.name).max

    def find(self, key: Any) -> Any:
        if type(key) is not int or not self._least_key <= key <= self._greatest_key:
            return super().find(key)
        word = lib.shared_find_word(self._storage.layout.c, key & _ALL_BITS, _RARE_WORD)
        if word == _RARE_WORD:
            return super().find(key)
        return word - _WORD if word > self._greatest_value else word

    def put(self, key: Any, value: Any) -> int:
        are_integers = type(key) is int and type(value) is int
        if not (
            are_integers
            and self._least_key <= key <= self._greatest_key
            and self._least_value <= value <= self._greatest_value
        ):
            return super().put(key, value)
        return lib.shared_put_word(self._storage.layout.c, key & _ALL_BITS, value & _ALL_BITS)


def single_keys(storage: Storage, key: AnyCodec, value: AnyCodec) -> SingleKeys:
    are_words = all(codec.dtype.kind in "iu" and codec.dtype.itemsize == 8 for codec in (key, value))
    is_shared = isinstance(storage.transport, SharedTransport)
    return (SingleWords if are_words and is_shared else SingleKeys)(storage, key, value)
