"""Writes of string keys and string values through MPI.

A writer takes room for its strings and stores them before it locks a segment, so under the lock it only swaps
places. Afterwards it gives back the room of what it displaced, and of what it turned out not to need. Most entries
need no new string, so a first try brings none.
"""

import numpy as np

from ..local.native import Array, kernels
from ..local.routing import Ragged
from . import remote
from .batch import Batch, Items
from .heap import free_strings, store_strings
from .layout import Layout


class StringWriter:
    """Applies one batch. A key's *leader* is the entry that stores the key's string, for all that have that key."""

    def __init__(self, layout: Layout, batch: Batch) -> None:
        self._layout = layout
        self._shape = layout.shape
        self._batch = batch
        self._owners = np.empty(len(batch), np.int32)
        kernels.key_owners(layout.c, batch.c, len(batch), self._owners)
        self._leaders = np.arange(len(batch))
        if self._shape.string_values:
            batch.report_into(np.empty((len(batch), kernels.STRING_VALUE_WORDS), np.int64))

    def write(self, pending: Array) -> None:
        batch = self._batch
        always_needs_room = self._shape.string_values and batch.operation == kernels.OP_REPLACE
        if not always_needs_room:
            remote.write(self._layout, batch, pending)
            self._free_displaced(pending)
            pending = pending[batch.outcomes[pending] == kernels.NO_STRING_ROOM]
        if not len(pending):
            return

        if not self._shape.string_values:
            self._choose_leaders(pending)
            return self._write_while_room_comes(pending)

        # Of one key's string values only one counts: the last to replace it, or the first to be kept.
        self._choose_leaders(pending[::-1] if always_needs_room else pending)
        is_leader = self._leaders[pending] == pending
        self._write_while_room_comes(pending[is_leader])
        followers = pending[~is_leader]
        outcomes = batch.outcomes[self._leaders[followers]]
        batch.outcomes[followers] = np.where(outcomes == kernels.CREATED, kernels.PRESENT, outcomes)

    def _choose_leaders(self, entries: Array) -> None:
        """The first of these entries that has a key leads it. Hashes propose, and the bytes decide."""
        keys = self._batch.keys
        text = keys.strings
        hashes = Items.string_keys(text, self._layout.c.string_hash_mask).words[:, kernels.KEY_HASH]
        while len(entries):
            _, firsts, groups = np.unique(hashes[entries], return_index=True, return_inverse=True)
            self._leaders[entries] = entries[firsts[groups]]
            entries = entries[~text.equal_at(entries, text, self._leaders[entries])]

    def _write_while_room_comes(self, pending: Array) -> None:
        """The values that one pass replaces may make room for those that it could not store."""
        while len(pending):
            self._write_with_strings(pending)
            refused = pending[self._batch.outcomes[pending] == kernels.NO_STRING_ROOM]
            if len(refused) == len(pending):
                return
            pending = refused

    def _write_with_strings(self, entries: Array) -> None:
        batch = self._batch
        leaders = entries[self._leaders[entries] == entries]
        columns = [items for items in (batch.keys, batch.values) if items is not None and items.text is not None]
        offered = self._store(columns, leaders)
        for items, places in zip(columns, offered, strict=True):
            items.places[leaders] = places
            items.places[entries] = items.places[self._leaders[entries]]

        remote.write(self._layout, batch, entries)

        outcomes = batch.outcomes[leaders]
        created = outcomes == kernels.CREATED
        replaced = (outcomes == kernels.PRESENT) & (batch.operation == kernels.OP_REPLACE)
        for items, places in zip(columns, offered, strict=True):
            unused = ~created if items is batch.keys else ~(created | replaced)
            free_strings(self._layout, self._owners[leaders[unused]], places[unused], items.lengths[leaders[unused]])
        self._free_displaced(entries)

    def _store(self, columns: list[Items], entries: Array) -> list[Array]:
        """Store the entries' strings, each key beside its value: where room is short, some entries get both."""
        by_column = Ragged.concatenate([items.strings.take(entries) for items in columns])
        by_entry = np.arange(len(by_column)).reshape(len(columns), -1).T.ravel()
        owners = np.repeat(self._owners[entries], len(columns))
        places = store_strings(self._layout, owners, by_column.take(by_entry))
        return list(places.reshape(-1, len(columns)).T)

    def _free_displaced(self, entries: Array) -> None:
        batch = self._batch
        hits = entries[batch.outcomes[entries] == kernels.PRESENT]
        removes = batch.operation == kernels.OP_REMOVE
        if self._shape.string_keys and removes:
            free_strings(self._layout, self._owners[hits], batch.keys.places[hits], batch.keys.lengths[hits])
        if self._shape.string_values and (removes or batch.operation == kernels.OP_REPLACE):
            assert batch.before is not None
            old = Items(batch.before)
            free_strings(self._layout, self._owners[hits], old.places[hits], old.lengths[hits])
