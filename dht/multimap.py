"""`MultiMap`: any number of values for a key. A key's rows lie together, and a hash table says where."""

import numpy as np
from numpy.typing import ArrayLike

from .local.native import Array
from .local.routing import expand, offsets_of, run_starts
from .local.slots import Slots, hash_owners
from .rma.exchange import exchange
from .rma.sort import comparable, sorted_rows
from .rows import RowContainer
from .table import Table


class MultiMap(RowContainer):
    """Every change rewrites each rank's part, so insert in few, large batches."""

    _KIND = "multimap"
    _table: Table

    def insert(self, keys: ArrayLike, values: ArrayLike) -> None:
        """Collective. A key's values keep the order of the calls, then of the ranks, then as given."""
        with self._together("insert"):
            self._insert(self._rows(keys, values))

    def find(self, keys: ArrayLike) -> tuple[Array, Array]:
        """One-sided: values and offsets. Key i has `values[offsets[i]:offsets[i + 1]]`."""
        firsts, counts = self._runs(keys)
        return self._value.decode(self._fetch(expand(firsts, counts)), self._key.words), offsets_of(counts)

    def count(self, keys: ArrayLike) -> Array:
        """One-sided: how many values each key has."""
        return self._runs(keys)[1].copy()

    def contains(self, keys: ArrayLike) -> Array:
        """One-sided."""
        return self.count(keys) > 0

    def _runs(self, keys: ArrayLike) -> Array:
        return self._table.find(self._keys(keys))[2].view(np.int64).T

    def _to_owners(self, rows: Array) -> Array:
        return exchange(self._team, rows, hash_owners(rows, self._key.words, self._team.size))

    def _insert(self, rows: Array) -> None:
        rows = np.concatenate([self._own, self._to_owners(rows)])
        self._store(sorted_rows(rows, self._key.words))

    def _index(self) -> None:
        words = self._key.words
        starts = run_starts(comparable(self._own[:, :words]))
        runs = np.column_stack([starts + self._positions.first, np.diff(starts, append=len(self._own))])
        table = Table(self._team, words, words + 2, len(starts))
        table.fill([np.hstack([self._own[starts, :words], runs.view(np.uint64)])])
        if hasattr(self, "_table"):
            table.window.succeed(self._table.window)
        self._table = table

    def _erase(self, keys: Array) -> int:
        words, keys = self._key.words, self._to_owners(keys)
        doomed = Slots.private(len(keys), words, words)
        doomed.insert(keys)
        kept = doomed.locate(np.ascontiguousarray(self._own[:, :words])) < 0
        self._retain(self._own, kept)
        return len(kept) - int(np.count_nonzero(kept))
