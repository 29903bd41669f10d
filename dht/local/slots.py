"""A hash table in one rank's memory, alone or as a part of `Table`. Keys and values are rows of 64-bit words."""

from collections.abc import Callable, Iterator

import numpy as np

from .native import Array, kernels
from .routing import take

FULL_LOAD = 0.8  # linear probing slows sharply past this
FRESH_LOAD = 0.6  # the load at which a table is made
_STEP = 1 << 14  # rows inserted at a time: their slots are still in cache when values are combined

Combine = Callable[[Array, Array, Array], None]  # (all slots, the slots met again, the rows that met them)


def capacity_for(keys: int) -> int:
    return int(keys / FRESH_LOAD) + 16


def hash_owners(rows: Array, key_words: int, ranks: int) -> Array:
    owners = np.empty(len(rows), np.int32)
    kernels.hash_owners(np.ascontiguousarray(rows), key_words, rows.shape[1], len(rows), ranks, owners)
    return owners


class Slots:
    """Lives in `rows`, zeroed memory with one row more than its capacity. slots.c gives the layout."""

    def __init__(self, rows: Array, key_words: int) -> None:
        self.rows = rows
        self.key_words = key_words
        self.capacity = len(rows) - 1
        self.size = 0
        self._layout = (self.capacity, key_words, rows.shape[1])

    @classmethod
    def private(cls, keys: int, key_words: int, row_words: int) -> "Slots":
        """A table for `keys` keys, in memory that no other rank can reach."""
        return cls(np.zeros((capacity_for(keys) + 1, row_words), np.uint64), key_words)

    @property
    def room(self) -> int:
        return int(self.capacity * FULL_LOAD) - self.size

    def insert(self, rows: Array, *, combine: Combine | None = None) -> int:
        """Insert rows in order until the table is full, and return how many went in. A key keeps its first value."""
        met = np.empty(min(len(rows), _STEP), np.int64)
        for start in range(0, len(rows), _STEP):
            part = rows[start : start + _STEP]
            room = np.array([self.room])
            done = kernels.slots_insert(self._layout, self.rows, part, len(part), room, met)
            fresh = self.room - int(room[0])
            self.size += fresh
            if combine is not None and fresh < done:
                again = np.flatnonzero(met[:done] >= 0)
                combine(self.rows, met[again], take(part, again))
            if done < len(part):
                return start + done
        return len(rows)

    def find(self, keys: Array) -> tuple[Array, Array]:
        """Each key's slot, negative if it is absent, and its value, zero if it is absent."""
        slots = np.empty(len(keys), np.int64)
        values = np.empty((len(keys), self.rows.shape[1] - self.key_words), np.uint64)
        self.find_into(keys, slots, values)
        return slots, values

    def locate(self, keys: Array) -> Array:
        """Each key's slot, negative if it is absent."""
        return self.find(keys)[0]

    def grown(self, step: int) -> "Slots":
        """A private copy with twice the room."""
        larger = Slots.private(2 * self.size, self.key_words, self.rows.shape[1])
        for rows in self.export(step):
            larger.insert(rows)
        return larger

    def find_into(self, keys: Array, slots: Array, values: Array) -> None:
        kernels.slots_find(self._layout, self.rows, keys, len(keys), slots, values)

    def erase(self, keys: Array) -> int:
        erased = int(kernels.slots_erase(self._layout, self.rows, keys, len(keys)))
        self.size -= erased
        return erased

    def export(self, step: int) -> Iterator[Array]:
        """Copies of the stored rows, at most `step` at a time."""
        for first in range(0, len(self.rows) if self.size else 0, step):
            stop = min(first + step, len(self.rows))
            rows = np.empty((stop - first, self.rows.shape[1]), np.uint64)
            yield rows[: kernels.slots_export(self._layout, self.rows, first, stop, rows)]
