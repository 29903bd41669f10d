"""Other ranks' heaps, through MPI: taking room, storing and reading strings, and giving room back.

Only the header and the map need the heap's lock. The cells of a string belong to whoever took them, and then to its
slot. They are given back only after the slot's version has changed, so a reader that came too late will notice.
"""

from collections.abc import Callable

import numpy as np

from ..local.native import Array, as_bytes, kernels, pointer
from ..local.routing import Ragged, Route, expand
from ..rma.mpi import MPI
from ..rma.spans import Span, Spans
from .layout import CELL_BYTES, HEAP_HEADER, MAP_BITS, Heap, Layout
from .locks import Locks, retrying

NOWHERE: int = kernels.NOWHERE

_NEARBY_CELLS = 1 << 15  # a first search fetches the map of this many cells, 4 KB, and twice what it needs


def read_strings(layout: Layout, owners: Array, places: Array, lengths: Array, into: Array) -> None:
    """Lay strings end to end in `into`."""
    heap = _heap_of(layout)
    if len(into):
        heap.window.get_spans(into, _spans_of(heap, owners, places, lengths))
        heap.window.flush()


def store_strings(layout: Layout, owners: Array, strings: Ragged) -> Array:
    """Copy each string into its owner's heap. Returns their places, which are NOWHERE where there was no room."""
    heap = _heap_of(layout)
    route = Route(owners, layout.team.size)
    order = route.order()
    lengths = strings.lengths[order]
    places = np.where(lengths == 0, 0, NOWHERE)
    for owner, group in route.groups():
        for whole in (False, True):
            if (places[group] == NOWHERE).any():
                _take_room(heap, owner, lengths[group], places[group], whole)

    stored = np.flatnonzero(places != NOWHERE)
    spans = _spans_of(heap, owners[order[stored]], places[stored], lengths[stored])
    heap.window.put_spans(strings.take(order[stored]).data, spans)
    heap.window.flush()
    return route.restore(places)


def free_strings(layout: Layout, owners: Array, places: Array, lengths: Array) -> None:
    has_cells = (places != NOWHERE) & (lengths > 0)
    route = Route(owners[has_cells], layout.team.size)
    places = route.arrange(places[has_cells])
    lengths = route.arrange(lengths[has_cells])
    for owner, group in route.groups():
        _give_room_back(_heap_of(layout), owner, places[group], lengths[group])


def _heap_of(layout: Layout) -> Heap:
    assert layout.heap is not None
    return layout.heap


def _spans_of(heap: Heap, owners: Array, places: Array, lengths: Array) -> Spans:
    return Spans(owners, heap.cells_offset + places * CELL_BYTES, lengths, MPI.BYTE).only(lengths > 0)


def _take_room(heap: Heap, owner: int, lengths: Array, places: Array, whole: bool) -> None:
    """Fill in `places`, from the `whole` map, or from the piece of it where the last search ended."""

    def take(header: Array) -> tuple[Array, Spans]:
        c_header = pointer("heap_header *", header)
        first_word = 0
        stop_word = heap.cells // MAP_BITS
        if not whole:
            needed = int(lengths.sum()) // CELL_BYTES + len(lengths)
            first_word = min(kernels.heap_search_start(c_header) // MAP_BITS, stop_word - 1)
            stop_word = min(stop_word, first_word + (_NEARBY_CELLS + 2 * needed) // MAP_BITS)
        spans = _map_spans(owner, np.array([first_word]), stop_word - first_word)
        bits = _get_map(heap, spans)
        first = first_word * MAP_BITS
        stop = stop_word * MAP_BITS
        kernels.heap_take(c_header, bits, first, stop, whole, lengths, len(lengths), places)
        return bits, spans

    _change_map(heap, owner, take)


def _give_room_back(heap: Heap, owner: int, places: Array, lengths: Array) -> None:
    first_words = places // MAP_BITS
    last_words = (places + (lengths - 1) // CELL_BYTES) // MAP_BITS
    words = np.unique(expand(first_words, last_words - first_words + 1))
    places_in_copy = words.searchsorted(first_words) * MAP_BITS + places % MAP_BITS
    spans = _map_spans(owner, words, 1)

    def give_back(header: Array) -> tuple[Array, Spans]:
        bits = _get_map(heap, spans)
        kernels.heap_give_back(pointer("heap_header *", header), bits, places_in_copy, lengths, len(lengths))
        return bits, spans

    _change_map(heap, owner, give_back)


def _map_spans(owner: int, first_words: Array, words_each: int) -> Spans:
    count = len(first_words)
    return Spans(np.full(count, owner), HEAP_HEADER.itemsize + 8 * first_words, np.full(count, 8 * words_each))


def _get_map(heap: Heap, spans: Spans) -> Array:
    bits = np.empty(spans.sizes.sum() // 8, np.uint64)
    heap.window.get_spans(bits, spans)
    heap.window.flush()
    return bits


def _change_map(heap: Heap, owner: int, change: Callable[[Array], tuple[Array, Spans]]) -> None:
    """Under the heap's lock, let `change` update a copy of the header, and say what to put into the map."""
    window = heap.window
    header = np.zeros(1, HEAP_HEADER)
    after_lock = as_bytes(header)[8:]

    def work(locks: Locks) -> None:
        window.get(after_lock, owner, 8)
        window.flush()
        bits, spans = change(header)

        def put_back() -> None:
            window.put(after_lock, owner, 8)
            window.put_spans(bits, spans)

        locks.commit(put_back, locks.words)

    for _ in retrying(window.team):
        locks = Locks(window, Span(owner, 0, 8), 1)
        locks.hold(work)
        if len(locks.won):
            return
