"""Sorts a batch by segment, and deals it out in rounds of *visits*, each to one segment.

A visit fetches the whole segment if many entries go there, and else a short stretch of it for one of them. A reader
makes all such visits at once. A writer's take turns, since their stretches may overlap.
"""

from collections.abc import Iterator

import numpy as np

from ..local.native import Array, ffi, kernels, pointer
from ..local.routing import Route, expand, offsets_of, run_starts, slices_by_size, take
from ..rma.spans import Spans
from .batch import Batch
from .layout import Layout
from .locks import retrying

VISIT = np.dtype([(name, np.int64) for name, _ in ffi.typeof("segment_visit").fields])  # kernels.h has the fields

_ENTRY_BITS = 22
MOST_ENTRIES = 1 << _ENTRY_BITS  # that are sorted at a time
_SPAN_BYTES = 640  # MPI spends as long on one more scattered span as on this many more bytes


def _counting_sort(entries: Array, segments: Array, all_segments: int) -> tuple[Array, Array, Array]:
    """The entries in order, the segments that have any, and where the entries of each of those start."""
    route = Route(segments, all_segments)
    (visited,) = route.counts.nonzero()
    return route.arrange(entries), visited, route.starts[visited]


def _comparison_sort(entries: Array, segments: Array, all_segments: int) -> tuple[Array, Array, Array]:
    """The same, for few entries in a large table."""
    tagged = np.sort(segments.astype(np.int64) << _ENTRY_BITS | np.arange(len(entries)))
    in_order = tagged >> _ENTRY_BITS
    starts = run_starts(in_order)
    return entries[tagged % MOST_ENTRIES], in_order[starts], starts


def _one_for_each_stretch(visits: Array) -> Array:
    copies = np.where(visits["whole"], 1, visits["stop"] - visits["start"])
    split = take(visits, np.repeat(np.arange(len(visits)), copies))
    split["start"] = expand(visits["start"], copies)
    split["stop"] = np.where(split["whole"], split["stop"], split["start"] + 1)
    return split


class Rounds:
    """`entries` is the batch's entries in the order of their segments, and within one as given."""

    def __init__(self, layout: Layout, batch: Batch, entries: Array) -> None:
        self._layout = layout
        self._batch = batch
        self._slot_bytes = 8 * layout.shape.row_words

        segments = np.empty(len(entries), np.int32)  # numbered through all ranks
        kernels.key_segments(layout.c, batch.c, entries, len(entries), segments)
        all_segments = layout.team.size * (layout.part.segments + 1)
        sort = _counting_sort if all_segments <= 4 * len(entries) else _comparison_sort
        self.entries, visited, starts = sort(entries, segments, all_segments)
        self._visits = self._first_visits(visited, starts)

    def _first_visits(self, segments: Array, starts: Array) -> Array:
        layout = self._layout
        visits = np.zeros(len(starts), VISIT)
        visits["owner"], visits["segment"] = np.divmod(segments, layout.part.segments + 1)
        visits["start"] = starts
        visits["stop"][:-1] = starts[1:]
        visits["stop"][-1:] = len(self.entries)
        visits["whole"] = visits["stop"] - starts > self._most_stretches()
        if self._batch.operation == kernels.OP_FIND:
            visits = _one_for_each_stretch(visits)

        # Each rank begins with its own segments, so that they do not all meet at rank 0's.
        own_first = visits["owner"].searchsorted(layout.team.rank)
        return take(visits, np.roll(np.arange(len(visits)), -own_first))

    def _most_stretches(self) -> int:
        """For more entries than this, one copy of their segment is the better way."""
        if self._layout.shape.string_keys and self._batch.operation != kernels.OP_FIND:
            return 1  # a key's entries must all find it absent, or none: see strings.py
        operations = 1 if self._batch.operation == kernels.OP_FIND else 3  # a writer locks and unlocks each time
        stretch_cost = operations * _SPAN_BYTES + kernels.STRETCH_SLOTS * self._slot_bytes
        return max(1, self._layout.part.segment_slots * self._slot_bytes // stretch_cost)

    def __iter__(self) -> Iterator[Array]:
        """Arrays of visits, until the caller has moved every visit's `start` up to its `stop`."""
        layout = self._layout
        visits = self._visits
        for _ in retrying(layout.team):
            kernels.plan_visits(layout.c, self._batch.c, self.entries, pointer("segment_visit *", visits), len(visits))
            if len(visits) == 1:
                yield visits
            else:
                sizes = visits["slots"] * self._slot_bytes
                for run in slices_by_size(offsets_of(sizes), layout.team.tuning.round_bytes):
                    yield visits[run]
            visits = take(visits, np.flatnonzero(visits["start"] < visits["stop"]))
            if not len(visits):
                return

    def words_of(self, visits: Array) -> tuple[Spans, Array]:
        """Their lock words, each once; and for each visit, which of those it has."""
        is_first = np.ones(len(visits), bool)
        is_first[1:] = np.diff(visits["segment"]) | np.diff(visits["owner"])
        return Spans.of_words(visits["owner"][is_first], 8 * visits["segment"][is_first]), np.cumsum(is_first) - 1

    def slots_of(self, visits: Array) -> Spans:
        part = self._layout.part
        firsts = visits["segment"] * part.segment_slots + visits["first"]
        return Spans(visits["owner"], part.slots_offset + firsts * self._slot_bytes, visits["slots"] * self._slot_bytes)

    def entries_of(self, visits: Array, stop: str) -> tuple[Array, Array]:
        """The entries from each visit's `start` up to the field `stop`, and their owners."""
        counts = visits[stop] - visits["start"]
        return self.entries[expand(visits["start"], counts)], np.repeat(visits["owner"], counts)
