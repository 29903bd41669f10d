"""`SortedMap`: keys in order across the ranks, cut by splitters, for range queries."""

import numpy as np

from .container import Batchlike
from .local.native import Array
from .local.routing import run_starts, take
from .rma.numbering import Numbering
from .rma.sort import comparable, sample_sort, sorted_rows
from .rows import RowContainer
from .values.answers import spread


class SortedMap(RowContainer):
    """Every change sorts again and evens out the ranks, so insert in few, large batches.

    Numbers sort by value, strings by character, and records by their fields in order.
    """

    _KIND = "sorted map"

    def insert(self, keys: Batchlike, values: Batchlike, *, combine: str = "replace") -> None:
        """Collective. As `HashMap.insert`."""
        with self._together(f"insert(combine={combine!r})"):
            self._insert(self._rows(keys, values), combine)

    def find(self, keys: Batchlike) -> tuple[Array, Array]:
        """One-sided: each key's value, zero if it is absent, and whether it was found."""
        words, mask = self._sought(keys)
        _, rows, found = self._search(words)
        rows[~found] = 0
        return self._value.decode(spread(rows, mask), self._key.words), spread(found, mask)

    def contains(self, keys: Batchlike) -> Array:
        """One-sided."""
        return self.find(keys)[1]

    def range(self, low: Batchlike | None = None, high: Batchlike | None = None) -> tuple[Array, Array]:
        """One-sided: the keys from `low` up to but not `high`, in order, and their values. None is no bound."""
        self._check_open()
        start = 0 if low is None else self._position_of(low)
        stop = int(self._positions.starts[-1]) if high is None else self._position_of(high)
        rows = np.empty((max(0, stop - start), self._row_words), np.uint64)
        cuts = np.clip(self._positions.starts, start, start + len(rows))
        for rank in np.flatnonzero(np.diff(cuts)).tolist():
            offset = int(cuts[rank] - self._positions.starts[rank]) * self._row_words * 8
            self._window.get(rows[cuts[rank] - start : cuts[rank + 1] - start], rank, offset)
        self._window.flush()
        return self._decode(rows)

    def splitters(self) -> Array:
        """Local: the least key of each rank that has any."""
        self._check_open()
        return self._key.decode(self._firsts.copy())

    def _position_of(self, bound: Batchlike) -> int:
        """That of the first key that is not below the bound, which need not be a possible key itself."""
        key, lies_after_key = self._key.accept_bound(bound)
        positions, _, found = self._search(self._key.encode(key))
        position = int(positions[0])
        return position + 1 if lies_after_key and found[0] else position

    def _comparable(self, rows: Array) -> Array:
        return comparable(self._key.ordered(rows))

    def _lower_bounds(self, keys: Array) -> Array:
        """The splitters say which rank to search; the search halves all keys' ranges with one get a step."""
        wanted = self._comparable(keys)
        after = self._comparable(self._firsts).searchsorted(wanted, side="right")
        bounds = np.append(0, np.unique(self._positions.starts))
        low = bounds[after]
        high = bounds[after + 1]
        searching = np.flatnonzero(low < high)
        while len(searching):
            middle = (low[searching] + high[searching]) // 2
            below = self._comparable(self._fetch(middle)) < wanted[searching]
            low[searching[below]] = middle[below] + 1
            high[searching[~below]] = middle[~below]
            searching = np.flatnonzero(low < high)
        return low

    def _search(self, keys: Array) -> tuple[Array, Array, Array]:
        """Each key's position, the row there, and whether that row has the key."""
        positions = self._lower_bounds(keys)
        inside = positions < self._positions.starts[-1]
        rows = np.zeros((len(keys), self._row_words), np.uint64)
        rows[inside] = self._fetch(positions[inside])
        return positions, rows, inside & (rows[:, : self._key.words] == keys).all(axis=1)

    def _insert(self, rows: Array, combine: str = "replace") -> None:
        combiner = self._value.combiner(combine, self._key.words)
        rows, starts = self._sorted_with(rows)
        lengths = np.diff(starts, append=len(rows))
        lasts = starts + lengths - 1
        result = take(rows, lasts if combine == "replace" else starts)
        if combiner:
            run_of_each_later_row = np.repeat(np.arange(len(starts)), lengths - 1)
            combiner(result, run_of_each_later_row, np.delete(rows, starts, axis=0))
        self._store(result)

    def _sorted_with(self, new_rows: Array) -> tuple[Array, Array]:
        """This rank's share of the old rows and the new, and where each key's rows start. Its old one is first."""
        words = self._key.words
        is_new = np.repeat(np.arange(2, dtype=np.uint64), [len(self._own), len(new_rows)])
        rows = np.concatenate([self._own, new_rows])
        tagged = np.column_stack([self._key.ordered(rows), is_new, rows])
        tagged = sample_sort(self._team, tagged, words, part_equals=False)
        tagged = sorted_rows(tagged, words + 1)
        starts = run_starts(comparable(tagged[:, :words]))
        return np.ascontiguousarray(tagged[:, words + 1 :]), starts

    def _index(self, own: Array, positions: Numbering) -> None:
        self._firsts = np.concatenate(self._team.allgather(own[:1].copy()))

    def _erase(self, keys: Batchlike) -> int:
        sought, _ = self._sought(keys)
        positions, _, found = self._search(sought)
        doomed = self._positions.send(positions[found], positions[found])
        kept = np.ones(len(self._own), bool)
        kept[doomed - self._positions.first] = False
        self._store(self._own[kept])
        return len(kept) - int(np.count_nonzero(kept))
