"""The two ways to a table's memory: the processor's loads, stores and atomics, or MPI's operations.

They run one protocol. A table keeps to one of them, since the processor's atomics are not atomic against MPI's.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..local.native import Array, ffi, kernels, lib
from ..local.routing import Ragged, slices
from ..rma.spans import Spans
from . import remote
from .batch import Batch, Items, TextBuffer
from .layout import Layout
from .locks import Locks, retrying
from .rounds import MOST_ENTRIES
from .single import SingleKey
from .strings import StringWriter

_SLICE = 1 << 20  # entries for one call of a kernel, during which no signal is handled
_SHORT_STRING = 256  # bytes; a longer value of a single key takes a second search


class Transport(ABC):
    """One-sided calls. A single key or value is its words, or for a string its bytes."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    @abstractmethod
    def write(self, batch: Batch) -> None: ...

    @abstractmethod
    def _find(self, batch: Batch, text: TextBuffer | None) -> None: ...

    @abstractmethod
    def find_one(self, key: bytes) -> bytes | None:
        """None if the key is absent."""

    @abstractmethod
    def write_one(self, operation: int, key: bytes, value: bytes) -> int:
        """Returns the outcome."""

    @abstractmethod
    def _export(self, first: int, stop: int) -> Iterator[tuple[Items, Items]]: ...

    def find(self, keys: Items, most_bytes: float = math.inf) -> tuple[Items, Array]:
        """Each key's value, which is zeros or the empty string if it is absent, and whether it was found."""
        shape = self.layout.shape
        values = Items(np.empty((len(keys), shape.value_words), np.int64))
        batch = Batch(kernels.OP_FIND, keys, before=values.words)
        text = TextBuffer(most_bytes) if shape.string_values else None
        self._find(batch, text)
        if text is not None:
            values = values.with_text_from(text.data)
        return values, batch.outcomes.view(bool)

    def setdefault(self, keys: Items, values: Items) -> tuple[Items, Array]:
        """The value that each key has, or is created with; and the outcomes."""
        if values.text is not None:
            return self._setdefault_strings(keys, values)
        stored = Items(values.words.copy())
        batch = Batch(kernels.OP_KEEP, keys, values, before=stored.words)
        self.write(batch)
        return stored, batch.outcomes

    def _setdefault_strings(self, keys: Items, values: Items) -> tuple[Items, Array]:
        """A writer does not read strings. So create the keys, and read those that were there; which may be gone."""
        outcomes = np.zeros(len(keys), np.uint8)
        parts = [values.strings]
        sources = np.arange(len(keys))  # where each entry's answer lies among the strings of all parts
        pending = np.arange(len(keys))
        while len(pending):
            batch = Batch(kernels.OP_KEEP, keys.take(pending), values.take(pending))
            self.write(batch)
            outcomes[pending] = batch.outcomes
            present = pending[batch.where(kernels.PRESENT)]
            stored, found = self.find(keys.take(present))
            sources[present[found]] = sum(map(len, parts)) + np.flatnonzero(found)
            parts.append(stored.strings)
            pending = present[~found]
        return Items.string_values(Ragged.concatenate(parts).take(sources)), outcomes

    def own_entries(self) -> Iterator[tuple[Items, Items]]:
        """This rank's keys and values, in batches. Each segment is copied under its lock."""
        for run in segment_runs(self.layout):
            yield from self._export(run.start, run.stop)


class SharedTransport(Transport):
    """For ranks that share memory. It never calls MPI."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._c = layout.c
        self._spare_buffers: list[Any] = []  # making one takes longer than a search; threads must not share one
        self._room = _SHORT_STRING if layout.shape.string_values else 8 * layout.shape.value_words

    def write(self, batch: Batch) -> None:
        for run in slices(len(batch), _SLICE):
            lib.shared_write(self._c, batch.c, run.start, run.stop, False)

    def _find(self, batch: Batch, text: TextBuffer | None) -> None:
        done = 0
        while done < len(batch):
            stop = min(done + _SLICE, len(batch))
            done = lib.shared_find(self._c, batch.c, done, stop, ffi.NULL if text is None else text.c)
            if text is not None and done < stop:
                text.grow()

    def find_one(self, key: bytes) -> bytes | None:
        try:
            buffer = self._spare_buffers.pop()
        except IndexError:
            buffer = ffi.new("char[]", self._room)
        size = lib.shared_find_one(self._c, key, len(key), buffer, self._room)
        if size > self._room:
            value = self._find_long_string(key, size)
        else:
            value = None if size < 0 else ffi.unpack(buffer, size)
        self._spare_buffers.append(buffer)
        return value

    def _find_long_string(self, key: bytes, room: int) -> bytes | None:
        buffer = ffi.new("char[]", room)
        size = lib.shared_find_one(self._c, key, len(key), buffer, room)
        if size > room:  # it has just been replaced
            return self._find_long_string(key, size)
        return None if size < 0 else ffi.unpack(buffer, size)

    def write_one(self, operation: int, key: bytes, value: bytes) -> int:
        return lib.shared_write_one(self._c, operation, key, len(key), value, len(value))

    def _export(self, first: int, stop: int) -> Iterator[tuple[Items, Items]]:
        yield export(self.layout, first, stop, alone=False)


class MpiTransport(Transport):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._single = None if layout.shape.has_strings else SingleKey(layout)

    def write(self, batch: Batch) -> None:
        if self.layout.shape.has_strings:
            write = StringWriter(self.layout, batch).write
        else:
            write = partial(remote.write, self.layout, batch)
        for run in slices(len(batch), MOST_ENTRIES):
            write(np.arange(run.start, run.stop))

    def _find(self, batch: Batch, text: TextBuffer | None) -> None:
        remote.find(self.layout, batch, text)

    def find_one(self, key: bytes) -> bytes | None:
        if self._single is not None and self._single.try_to_find(key):
            return self._single.found_value()
        values, found = self.find(self._one_key(key))
        if not found[0]:
            return None
        return values.words.tobytes() if values.text is None else values.text[0]

    def write_one(self, operation: int, key: bytes, value: bytes) -> int:
        if self._single is not None and self._single.try_to_write(operation, key, value):
            return self._single.outcome()
        shape = self.layout.shape
        values = Items.string_values(Ragged.of([value])) if shape.string_values else _one_row(value)
        batch = Batch(operation, self._one_key(key), values)
        self.write(batch)
        return int(batch.outcomes[0])

    def _one_key(self, key: bytes) -> Items:
        if self.layout.shape.string_keys:
            return Items.string_keys(Ragged.of([key]), self.layout.c.string_hash_mask)
        return _one_row(key)

    def _export(self, first: int, stop: int) -> Iterator[tuple[Items, Items]]:
        for _ in retrying(self.layout.team):
            exported, count = self._export_while_free(first, stop)
            yield from exported
            first += count
            if first == stop:
                return

    def _export_while_free(self, first: int, stop: int) -> tuple[list[tuple[Items, Items]], int]:
        """Copy the segments up to the first that another rank holds. Also returns how many they were."""
        layout = self.layout
        segments = np.arange(first, stop)
        exported = []
        count = 0

        def work(locks: Locks) -> None:
            nonlocal count
            count = int(np.count_nonzero(locks.won == np.arange(len(locks.won))))
            for window in layout.team.windows:
                window.sync()
            exported.append(export(layout, first, first + count, alone=True))

        words = Spans.of_words(np.full(len(segments), layout.team.rank), 8 * segments)
        Locks(layout.part.window, words, len(segments)).hold(work)
        return exported, count


def _one_row(words: bytes) -> Items:
    return Items(np.frombuffer(words, np.int64)[None])


def segment_runs(layout: Layout) -> Iterator[slice]:
    """This rank's segments, in runs whose rows make a batch."""
    step = max(1, layout.team.tuning.batch_rows // layout.part.segment_slots)
    return slices(layout.part.segments + 1, step)


def export(layout: Layout, first: int, stop: int, *, alone: bool, with_text: bool = True) -> tuple[Items, Items]:
    """Copies of the keys and values in some of this rank's segments. Without their text, strings keep their places."""
    shape = layout.shape
    rows = np.empty(((stop - first) * layout.part.segment_slots, shape.row_words), np.int64)
    text = TextBuffer() if with_text and shape.has_strings else None
    segment = np.array([first])
    count = 0
    while True:
        c_text = ffi.NULL if text is None else text.c
        count += kernels.export_segments(layout.c, layout.team.rank, segment, stop, alone, rows[count:], c_text)
        if text is None or segment[0] == stop:
            break
        text.grow()

    keys = Items(rows[:count, : shape.key_words])
    values = Items(rows[:count, shape.key_words :])
    if text is not None and shape.string_keys:
        keys = keys.with_text_from(text.data)
    if text is not None and shape.string_values:
        values = values.with_text_from(text.data)
    return keys, values
