"""`MultiMap`: any number of values for a key. A key's rows lie together, and a hash table says where."""

import numpy as np

from .container import Batchlike
from .local.native import Array
from .local.routing import expand, offsets_of, run_starts
from .local.slots import Slots, hash_owners
from .rma.exchange import exchange
from .rma.numbering import Numbering
from .rma.sort import comparable, sorted_rows
from .rows import RowContainer
from .table import Table
from .values.answers import spread


class MultiMap(RowContainer):
    """Every change rewrites each rank's part, so insert in few, large batches."""

    _KIND = "multimap"
    _table: Table

    def insert(self, keys: Batchlike, values: Batchlike) -> None:
        """Collective. A key's values keep the order of the calls, then of the ranks, then as given."""
        with self._together("insert"):
            self._insert(self._rows(keys, values))

    def find(self, keys: Batchlike) -> tuple[Array, Array]:
        """One-sided: values and offsets. Key i has `values[offsets[i]:offsets[i + 1]]`."""
        firsts, counts = self._runs(keys)
        rows = self._fetch(expand(firsts, counts))
        return self._value.decode(rows, self._key.words), offsets_of(counts)

    def count(self, keys: Batchlike) -> Array:
        """One-sided: how many values each key has."""
        _, counts = self._runs(keys)
        return counts.copy()

    def contains(self, keys: Batchlike) -> Array:
        """One-sided."""
        return self.count(keys) > 0

    def _runs(self, keys: Batchlike) -> Array:
        """The position of each key's first row, and its number of rows."""
        words, mask = self._sought(keys)
        _, _, runs = self._table.find(words)
        return spread(runs.view(np.int64), mask).T

    def _to_owners(self, rows: Array) -> Array:
        return exchange(self._team, rows, hash_owners(rows, self._key.words, self._team.size))

    def _insert(self, rows: Array) -> None:
        rows = np.concatenate([self._own, self._to_owners(rows)])
        self._store(sorted_rows(rows, self._key.words))

    def _index(self, own: Array, positions: Numbering) -> None:
        words = self._key.words
        starts = run_starts(comparable(own[:, :words]))
        runs = np.column_stack([starts + positions.first, np.diff(starts, append=len(own))])
        table = Table(self._team, words, words + 2, len(starts))
        table.fill([np.hstack([own[starts, :words], runs.view(np.uint64)])])
        if hasattr(self, "_table"):
            table.window.succeed(self._table.window)
        self._table = table

    def _erase(self, keys: Batchlike) -> int:
        words = self._key.words
        sought, _ = self._sought(keys)
        arrived = self._to_owners(sought)
        doomed = Slots.private(len(arrived), words, words)
        doomed.insert(arrived)
        kept = doomed.locate(np.ascontiguousarray(self._own[:, :words])) < 0
        self._store(self._own[kept])
        return len(kept) - int(np.count_nonzero(kept))
