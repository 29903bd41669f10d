"""The entries of one call, as the kernels take them, and what comes back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..local.native import Array, as_bytes, ffi, kernels, pointer
from ..local.routing import Ragged, take

Field = tuple[int, str, int, int]  # of a value: its offset, NumPy's kind, an item's size, and the number of items

_FIRST_TEXT_BYTES = 1 << 16


@dataclass(frozen=True)
class Items:
    """Keys or values: a row of signed 64-bit words for each, and for strings their bytes as well."""

    words: Array
    text: Ragged | None = None

    @classmethod
    def string_keys(cls, text: Ragged, hash_mask: int) -> "Items":
        words = np.empty((len(text), kernels.STRING_KEY_WORDS), np.int64)
        kernels.hash_strings(text.data, text.offsets, len(text), hash_mask, words)
        return cls(words, text)

    @classmethod
    def string_values(cls, text: Ragged) -> "Items":
        words = np.empty((len(text), kernels.STRING_VALUE_WORDS), np.int64)
        words[:, kernels.VALUE_LENGTH] = text.lengths
        words[:, kernels.VALUE_PLACE] = kernels.NOWHERE
        return cls(words, text)

    def __len__(self) -> int:
        return len(self.words)

    @property
    def strings(self) -> Ragged:
        """Their text; or, for a fixed size, the bytes of their words."""
        if self.text is not None:
            return self.text
        width = 8 * self.words.shape[1]
        return Ragged(as_bytes(self.words), np.arange(len(self) + 1) * width)

    # A string's words end in its length and its place, in a key as in a value.

    @property
    def lengths(self) -> Array:
        return self.words[:, -2]

    @property
    def places(self) -> Array:
        return self.words[:, -1]

    def take(self, indices: Array) -> "Items":
        return Items(take(self.words, indices), None if self.text is None else self.text.take(indices))

    def part(self, run: slice) -> "Items":
        return Items(self.words[run], None if self.text is None else self.text.part(run))

    def with_text_from(self, data: Array) -> "Items":
        """For strings that were copied out into `data`, and whose places are now their offsets in it."""
        return Items(self.words, Ragged.gathered(data, self.places, self.lengths))


class Batch:
    """One operation on each of some keys. The kernels fill `outcomes`, and `before` if it is given.

    `before` has a row for each entry, and gets the value that the entry found. If the batch is `placed`, its
    strings are in the heap already.
    """

    def __init__(
        self,
        operation: int,
        keys: Items,
        values: Items | None = None,
        *,
        expected: Items | None = None,
        fields: Sequence[Field] = (),
        before: Array | None = None,
        placed: bool = False,
    ) -> None:
        self.operation = operation
        self.keys = keys
        self.values = values
        self.expected = expected
        self.fields = fields
        self.before: Array | None = None
        self.outcomes = np.zeros(len(keys), np.uint8)  # ABSENT, until an entry is applied

        self.c = ffi.new("entry_batch *")
        self.c.operation = operation
        self.c.placed = placed
        self.c.outcomes = pointer("uint8_t *", self.outcomes)
        _describe(self.c.keys, keys)
        _describe(self.c.values, values)
        _describe(self.c.expected, expected)
        if before is not None:
            self.report_into(before)
        if fields:
            described = [(offset, ord(kind), size, count) for offset, kind, size, count in fields]
            self.c.fields = self._fields = ffi.new("value_field[]", described)
            self.c.field_count = len(fields)

    def __len__(self) -> int:
        return len(self.keys)

    def report_into(self, before: Array) -> None:
        self.before = before
        self.c.before = pointer("uint64_t *", before)

    def where(self, outcome: int) -> Array:
        """The entries that had this outcome."""
        return np.flatnonzero(self.outcomes == outcome)

    def again(self, operation: int, entries: Array) -> "Batch":
        """A new batch of some of these entries."""
        values = None if self.values is None else self.values.take(entries)
        before = None if self.before is None else np.empty((len(entries), self.before.shape[1]), np.int64)
        return Batch(operation, self.keys.take(entries), values, fields=self.fields, before=before)


def _describe(column: Any, items: Items | None) -> None:
    if items is None:
        return
    column.words = pointer("uint64_t *", items.words)
    column.step = items.words.strides[0] // 8  # 0 where one value stands for all
    if items.text is not None:
        column.text = pointer("uint8_t *", items.text.data)
        column.offsets = pointer("int64_t *", items.text.offsets)


class TextBuffer:
    """Where strings are copied to. A kernel stops when they do not fit, and goes on after `grow`."""

    def __init__(self, most_bytes: float = math.inf) -> None:
        self._most_bytes = most_bytes
        self.c = ffi.new("text_buffer *")
        self.data = np.empty(0, np.uint8)
        self.c.data = pointer("uint8_t *", self.data)

    def grow(self) -> None:
        if self.c.wanted > self._most_bytes:
            raise MemoryError(f"the values take more than {self._most_bytes:,} bytes")
        size = max(_FIRST_TEXT_BYTES, 2 * len(self.data), self.c.wanted)
        larger = np.empty(int(min(size, self._most_bytes)), np.uint8)
        larger[: self.c.size] = self.data[: self.c.size]
        self.data = larger
        self.c.data = pointer("uint8_t *", larger)
        self.c.room = len(larger)

    def extend(self, size: int) -> Array:
        """The next `size` bytes, for Python to fill."""
        start = self.c.size
        self.c.wanted = start + size
        if self.c.wanted > self.c.room:
            self.grow()
        self.c.size = self.c.wanted
        return self.data[start : start + size]
