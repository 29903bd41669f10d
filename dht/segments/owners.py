"""Collective writes: entries travel to their owners, who apply them with no locks, and grow the table as needed."""

from collections.abc import Iterable, Sequence

import numpy as np

from ...errors import ContigoError
from ..local.native import Array, kernels
from ..local.routing import Ragged, Route, offsets_of
from ..rma.exchange import deliver
from ..rma.sketches import HyperLogLog
from .batch import Batch, Field, Items
from .layout import CELL_BYTES, Layout
from .sizing import Storage

Piece = Sequence[Items]  # keys, and values if there are any

_HOPELESS_LOAD = 1 / 1024  # a segment that overflows in a table this empty is full of keys with one hash


def erase(storage: Storage, keys: Items) -> int:
    """Returns how many keys this rank lost."""
    arrived = [own_keys for _, (own_keys,) in _exchange(storage.layout, [keys])]
    return erase_own(storage, arrived)


def erase_own(storage: Storage, parts: list[Items]) -> int:
    erased = 0
    for keys in parts:
        batch = Batch(kernels.OP_REMOVE, keys)
        _apply(storage.layout, batch)
        erased += int(np.count_nonzero(batch.outcomes))
    storage.end_phase()
    return erased


def insert(storage: Storage, pieces: Iterable[Piece], nothing: Piece, operation: int, fields: Sequence[Field]) -> None:
    """Apply all ranks' entries, in the order of the ranks and then as given; or none, if the table cannot grow.

    `nothing` is a piece with no entries.
    """
    team = storage.layout.team
    shape = storage.layout.shape
    arrived = _to_owners(storage.layout, pieces, nothing)

    # A string that is replaced cannot be brought back. So that waits until every key is in, and nothing can fail.
    replaces_strings = shape.string_values and operation == kernels.OP_REPLACE
    first_operation = kernels.OP_KEEP if replaces_strings else operation
    batches = []
    try:
        with team.together():
            _prepare(storage, arrived)
            for keys, values in arrived:
                before = None if shape.string_values else np.empty((len(keys), shape.value_words), np.int64)
                batches.append(Batch(first_operation, keys, values, fields=fields, before=before))
            size = _apply_and_grow(storage, batches)
    except BaseException:
        _undo(storage.layout, batches)
        storage.end_phase()
        raise

    if replaces_strings:
        for batch in batches:
            _apply(storage.layout, batch.again(kernels.OP_REPLACE, batch.where(kernels.PRESENT)))
        storage.end_phase()
    if size > storage.layout.part.capacity:
        with storage.if_possible():
            storage.grow_part(size)
    storage.sync()


def _apply(layout: Layout, batch: Batch) -> None:
    kernels.shared_write(layout.c, batch.c, 0, len(batch), True)


def _apply_and_grow(storage: Storage, batches: list[Batch]) -> int:
    """Returns the table's size. Entries that had to be tried again are added to `batches`."""
    team = storage.layout.team
    pending = list(batches)
    while True:
        refused = []
        for batch in pending:
            _apply(storage.layout, batch)
            if batch.outcomes.max(initial=0) == kernels.NO_SLOT:
                refused.append(batch.again(batch.operation, batch.where(kernels.NO_SLOT)))
        storage.sync()
        part = storage.layout.part
        size, overflows = team.sums(part.own_size(), len(refused))
        if not overflows:
            return size
        if size * team.size < _HOPELESS_LOAD * part.planned:
            raise ContigoError("the table cannot take these keys: hundreds of them have one and the same hash")
        storage.rebuild_part(2 * part.planned, reseed=True)
        batches += refused
        pending = refused


def _undo(layout: Layout, batches: list[Batch]) -> None:
    for batch in reversed(batches):
        if batch.before is not None:
            met = batch.where(kernels.PRESENT)[::-1]
            _apply(layout, Batch(kernels.OP_REPLACE, batch.keys.take(met), Items(batch.before[met])))
        _apply(layout, Batch(kernels.OP_REMOVE, batch.keys.take(batch.where(kernels.CREATED))))


def _prepare(storage: Storage, arrived: list[Piece]) -> None:
    """Fit the windows to what is about to go in."""
    layout = storage.layout
    entries = sum(len(keys) for keys, _ in arrived)
    strings = [items.text for piece in arrived for items in piece if items.text is not None]
    cells = sum(len(text.data) // CELL_BYTES + len(text) for text in strings)
    is_sparse = storage.is_sparse_here(entries, cells)
    keys, sparse_ranks = layout.team.sums(_keys_to_plan_for(layout, arrived, entries), is_sparse)
    if sparse_ranks:
        storage.shrink(entries, cells)
    storage.grow_part(keys)
    storage.grow_heap(cells)


def _keys_to_plan_for(layout: Layout, arrived: list[Piece], entries: int) -> int:
    """The entries may repeat each other and the table. Where that matters, a sketch counts the distinct keys."""
    size = layout.part.own_size()
    all_would_fit = size + entries <= layout.part.capacity // layout.team.size
    if all_would_fit or entries <= size // 2:  # at worst, one doubling will do
        return size
    sketch = HyperLogLog()
    sketch.add(layout.part.own_rows(), layout.shape.hashed_words)
    for keys, _ in arrived:
        sketch.add(np.ascontiguousarray(keys.words).view(np.uint64), layout.shape.hashed_words)
    return sketch.estimate()


def _to_owners(layout: Layout, pieces: Iterable[Piece], nothing: Piece) -> list[Piece]:
    """This rank's entries, in the order of their senders. They come in pieces, so only the owner holds them all."""
    team = layout.team
    arrived: list[tuple[int, Piece]] = []
    for piece in team.in_step(pieces, nothing):
        arrived += _exchange(layout, piece)
    return [piece for _, piece in sorted(arrived, key=lambda item: item[0])]


def _exchange(layout: Layout, piece: Piece) -> list[tuple[int, Piece]]:
    """Each rank that had entries for this one, and those entries."""
    team = layout.team
    keys = piece[0]
    if team.size == 1:
        return [(0, piece)]
    batch = Batch(kernels.OP_FIND, *piece)
    owners = np.empty(len(keys), np.int32)
    kernels.key_owners(layout.c, batch.c, len(keys), owners)
    route = Route(owners, team.size)

    arranged = np.empty((len(keys), sum(items.words.shape[1] for items in piece)), np.uint64)
    kernels.rows_by_owner(layout.c, batch.c, len(keys), owners, route.starts.copy(), arranged)
    rows, counts = deliver(team, arranged.view(np.int64), route.counts)
    received = []
    first_word = 0
    for items in piece:
        words = rows[:, first_word : first_word + items.words.shape[1]]
        first_word += words.shape[1]
        text = None if items.text is None else _deliver_text(layout, items.text, route, Items(words).lengths)
        received.append(Items(words, text))

    starts = offsets_of(counts).tolist()
    senders = np.flatnonzero(counts).tolist()
    return [(rank, [items.part(slice(starts[rank], starts[rank + 1])) for items in received]) for rank in senders]


def _deliver_text(layout: Layout, text: Ragged, route: Route, arriving_lengths: Array) -> Ragged:
    arranged = text.take(route.order())
    data, _ = deliver(layout.team, arranged.data, np.diff(arranged.offsets[route.starts]))
    return Ragged(data, offsets_of(arriving_lengths))
