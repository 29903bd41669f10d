"""One-sided reads and writes through MPI. The round trips depend on the bytes moved, not on the number of keys.

    a writer                                a reader
    1. swaps LOCKED into many words         1. loads the words
    2. gets the slots of those it won       2. gets the slots
    3. changes its copies                   3. searches its copies
    4. puts them back                       4. loads the words again
    5. swaps the next versions in           5. believes the copies whose words were free, and stayed the same

Each step is one operation for each owner, and one flush. What is left over goes into a later round.
"""

from functools import partial

import numpy as np

from ..local.native import Array, kernels, pointer
from ..local.routing import Ragged, offsets_of, slices, take
from ..rma.spans import Spans
from .batch import Batch, Items, TextBuffer
from .heap import read_strings
from .layout import Layout
from .locks import LOCKED, Locks
from .rounds import MOST_ENTRIES, Rounds

_UNLOCKED_FAILURES = 3  # of one segment; then a reader takes the locks, so that writers cannot starve it


def write(layout: Layout, batch: Batch, entries: Array) -> None:
    """Apply up to MOST_ENTRIES of a batch. The places of their strings are those that they would be stored with."""
    visitor = _Visitor(layout, batch, entries)
    for visits in visitor.rounds:
        visitor.visit_locked(visits)


def find(layout: Layout, batch: Batch, text: TextBuffer | None) -> None:
    """Fill a batch's outcomes and values. String values go to `text`, and their places become offsets there."""
    for run in slices(len(batch), MOST_ENTRIES):
        visitor = _Visitor(layout, batch, np.arange(run.start, run.stop), text)
        for visits in visitor.rounds:
            if visits["failures"].max() < _UNLOCKED_FAILURES:
                visitor.visit_unlocked(visits)
            else:
                visitor.visit_locked(visits)


class _Visitor:
    def __init__(self, layout: Layout, batch: Batch, entries: Array, text: TextBuffer | None = None) -> None:
        self._layout = layout
        self._window = layout.part.window
        self._batch = batch
        self._text = text
        self._offered_places = batch.keys.places.copy() if layout.shape.string_keys else None
        self.rounds = Rounds(layout, batch, entries)

    def visit_locked(self, visits: Array) -> None:
        words, word_of_each = self.rounds.words_of(visits)

        def work(locks: Locks) -> None:
            visits["word"] = locks.words[word_of_each]
            (won,) = (visits["word"] != LOCKED).nonzero()
            held = take(visits, won)
            slots = self.rounds.slots_of(held)
            copies = self._work_on_copies(held, slots)
            if (held["word"] != visits["word"][won]).any():  # a writer, which has one visit for each word
                locks.commit(partial(self._window.put_spans, copies, slots), held["word"])
            held["start"] = held["reached"]
            visits[won] = held

        Locks(self._window, words, len(words)).hold(work)

    def visit_unlocked(self, visits: Array) -> None:
        words, word_of_each = self.rounds.words_of(visits)
        before = self._load(words)
        self._work_on_copies(visits, self.rounds.slots_of(visits))
        after = self._load(words)
        holds_good = ((before == after) & (before != LOCKED))[word_of_each]
        visits["start"] = np.where(holds_good, visits["reached"], visits["start"])
        visits["failures"] += ~holds_good

    def _load(self, spans: Spans) -> Array:
        words = np.empty(len(spans), np.int64)
        self._window.load_spans(words, spans)
        self._window.flush()
        return words

    def _work_on_copies(self, visits: Array, spans: Spans) -> Array:
        """Fetch the visits' slots, apply the entries to the copies, and return those."""
        layout = self._layout
        copies = np.empty(spans.sizes.sum() // 8, np.uint64)
        self._window.get_spans(copies, spans)
        self._window.flush()

        if layout.shape.string_keys:
            self._recognise_keys(visits, copies)
        c_visits = pointer("segment_visit *", visits)
        kernels.apply_visits(layout.c, self._batch.c, self.rounds.entries, c_visits, len(visits), copies)
        if self._text is not None:
            self._fetch_values(visits, self._text)
        return copies

    def _recognise_keys(self, visits: Array, copies: Array) -> None:
        """Give each string key that is in the table the place of the stored one, by which the kernel knows it."""
        keys = self._batch.keys
        assert self._offered_places is not None
        entries, _ = self.rounds.entries_of(visits, "stop")
        keys.places[entries] = self._offered_places[entries]  # an earlier try may have left a place that is gone

        asking, owners, places = self._candidates(visits, copies, len(entries)).T
        lengths = keys.lengths[asking]
        stored = Ragged(np.empty(lengths.sum(), np.uint8), offsets_of(lengths))
        read_strings(self._layout, owners, places, lengths, stored.data)
        same = keys.strings.equal_at(asking, stored, np.arange(len(stored)))
        keys.places[asking[same]] = places[same]

    def _candidates(self, visits: Array, copies: Array, room: int) -> Array:
        """A row of an entry, an owner and a place for each stored key that has an entry's hash and length."""
        candidates = np.empty((room, 3), np.int64)
        c_visits = pointer("segment_visit *", visits)
        count = kernels.key_candidates(
            self._layout.c, self._batch.c, self.rounds.entries, c_visits, len(visits), copies, room, candidates
        )
        return candidates[:count] if count <= room else self._candidates(visits, copies, count)

    def _fetch_values(self, visits: Array, text: TextBuffer) -> None:
        """Follow the places that were found. If the copies were torn, these are no strings, and nobody will look."""
        assert self._batch.before is not None
        values = Items(self._batch.before)
        entries, owners = self.rounds.entries_of(visits, "reached")
        lengths = values.lengths[entries]
        offsets = text.c.size + offsets_of(lengths)
        read_strings(self._layout, owners, values.places[entries], lengths, text.extend(int(lengths.sum())))
        values.places[entries] = offsets[:-1]
