"""The protocol for one key of a fixed size, through MPI. remote.py takes the same steps for many keys at once.

It makes one try, which is nearly always enough, and leaves the rest to remote.py: a segment that is busy, and a search
that runs past the stretch that was fetched.
"""

import numpy as np

from ..local.native import ffi, kernels, lib, pointer
from ..rma.spans import Span
from .batch import Batch, Items
from .layout import Layout
from .locks import LOCKED, Locks


class SingleKey:
    """A batch of one entry, and its visit, which are used again and again."""

    def __init__(self, layout: Layout) -> None:
        shape = layout.shape
        self._layout = layout
        self._window = layout.part.window
        self._slot_bytes = 8 * shape.row_words

        key = Items(np.zeros((1, shape.key_words), np.int64))
        value = Items(np.zeros((1, shape.value_words), np.int64))
        self._found = np.zeros((1, shape.value_words), np.int64)
        self._batch = Batch(kernels.OP_FIND, key, value, before=self._found)
        self._entries = ffi.new("int64_t[]", [0])
        self._visit = ffi.new("segment_visit *")
        self._copy = np.empty(kernels.STRETCH_SLOTS * shape.row_words, np.uint64)
        self._c_copy = pointer("uint64_t *", self._copy)

    def try_to_find(self, key: bytes) -> bool:
        """Returns whether it has an answer."""
        word, slots = self._aim(kernels.OP_FIND, key)
        before = self._load(word)
        was_enough = self._work_on_copy(slots)
        after = self._load(word)
        return was_enough and before == after and before != LOCKED

    def try_to_write(self, operation: int, key: bytes, value: bytes) -> bool:
        """Returns whether it has an outcome."""
        word, slots = self._aim(operation, key)
        ffi.memmove(self._batch.c.values.words, value, len(value))
        was_enough = False

        def work(locks: Locks) -> None:
            nonlocal was_enough
            before = int(locks.words[0])
            self._visit.word = before
            was_enough = self._work_on_copy(slots)
            if self._visit.word != before:
                locks.commit(lambda: self._window.put_spans(self._copy, slots), np.array([self._visit.word]))

        Locks(self._window, word, 1).hold(work)
        return was_enough

    def outcome(self) -> int:
        return int(self._batch.c.outcomes[0])

    def found_value(self) -> bytes | None:
        return self._found.tobytes() if self.outcome() == kernels.PRESENT else None

    def _aim(self, operation: int, key: bytes) -> tuple[Span, Span]:
        """Where the key's lock word is, and the stretch of slots from its home on."""
        part = self._layout.part
        visit = self._visit
        self._window.team.comm.Iprobe()  # a rank that only asks for its own keys must still serve the others
        self._batch.c.operation = operation
        ffi.memmove(self._batch.c.keys.words, key, len(key))
        lib.plan_single_visit(self._layout.c, self._batch.c, visit)
        first = visit.segment * part.segment_slots + visit.first
        slots = Span(visit.owner, part.slots_offset + first * self._slot_bytes, visit.slots * self._slot_bytes)
        return Span(visit.owner, 8 * visit.segment, 8), slots

    def _load(self, word: Span) -> int:
        loaded = np.empty(1, np.int64)
        self._window.load_spans(loaded, word)
        self._window.flush()
        return int(loaded[0])

    def _work_on_copy(self, slots: Span) -> bool:
        """Returns whether the stretch was enough."""
        self._window.get_spans(self._copy, slots)
        self._window.flush()
        lib.apply_visits(self._layout.c, self._batch.c, self._entries, self._visit, 1, self._c_copy)
        return not self._visit.whole
