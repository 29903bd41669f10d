"""`HashMap`: the distributed hash table, over NumPy arrays."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from ..errors import UsageError
from .container import Container
from .local.native import Array
from .local.routing import slices
from .table import Table


class HashMap(Container):
    """A map from fixed-size keys to fixed-size values, spread over the ranks of a communicator.

    Collective calls are made by all ranks, in one order. Between two of them any rank may make any number of
    one-sided calls, with no help from the others. A `find` must not overlap an atomic update of the same
    key: read such a value with `fetch_add(keys, 0)`.
    """

    _KIND = "hash map"

    def insert(self, keys: ArrayLike, values: ArrayLike, *, combine: str = "replace") -> None:
        """Collective. Entries apply in the order of the ranks, and then as given.

        `combine` says what a key that is already there gets: "replace", "keep", "add", "min", "max" or "or".
        """
        with self._together(f"insert(combine={combine!r})"):
            combiner = self._value.combiner(combine, self._key.words)
            keys = self._key.accept(keys)
            values = self._value.accept(values, len(keys))
            batches = (
                self._rows(keys[run], values[run]) for run in slices(len(keys), self._team.tuning.batch_rows // 4 + 1)
            )
            self._table.insert(batches, replace=combine == "replace", combine=combiner)

    def find(self, keys: ArrayLike) -> tuple[Array, Array]:
        """One-sided: each key's value, zero if it is absent, and whether it was found."""
        _, slots, values = self._table.find(self._keys(keys))
        return self._value.decode(values), slots >= 0

    def contains(self, keys: ArrayLike) -> Array:
        """One-sided."""
        return self.find(keys)[1]

    def fetch_add(self, keys: ArrayLike, amounts: ArrayLike) -> tuple[Array, Array]:
        """One-sided and atomic: add to stored numbers. Returns what they were, and which keys were found."""
        found, owners, offsets = self._locate(keys, "fetch_add", "iuf")
        before = np.zeros(len(found), self._value.packed)
        before[found] = self._table.window.fetch_add(owners, offsets, self._operands(amounts, found))
        return before, found

    def compare_swap(self, keys: ArrayLike, expected: ArrayLike, new: ArrayLike) -> tuple[Array, Array]:
        """One-sided and atomic: store `new` where the value is `expected`.

        Returns what the values were, and which keys were found. A swap happened where both say so.
        """
        found, owners, offsets = self._locate(keys, "compare_swap", "iu")
        before = np.zeros(len(found), self._value.packed)
        operands = self._operands(expected, found), self._operands(new, found)
        before[found] = self._table.window.compare_swap(owners, offsets, *operands)
        return before, found

    def _locate(self, keys: ArrayLike, call: str, kinds: str) -> tuple[Array, Array, Array]:
        dtype = self._value.dtype
        if dtype.kind not in kinds or dtype.itemsize not in (4, 8):
            numbers = "integers or floats" if "f" in kinds else "integers"
            raise UsageError(f"{call} needs values that are 32-bit or 64-bit {numbers}, not {dtype}")
        owners, slots, _ = self._table.find(self._keys(keys))
        found = slots >= 0
        return found, owners[found], self._table.value_offsets(slots[found])

    def _operands(self, values: ArrayLike, found: Array) -> Array:
        return self._value.accept(values, len(found))[found].astype(self._value.packed)

    def _create(self) -> None:
        self._table = Table(self._team, self._key.words, self._row_words)

    def _local_size(self) -> int:
        return self._table.slots.size

    def _batches(self) -> Iterator[Array]:
        self._table.window.sync()
        return self._table.slots.export(self._team.tuning.batch_rows)

    def _fill(self, batches: Iterable[Array], expected: int) -> None:
        self._table.reserve(self._team.sum(expected) // self._team.size)
        for rows in self._team.in_step(batches, self._no_rows()):
            self._table.insert([rows], replace=True)

    def _erase(self, keys: Array) -> int:
        return self._table.erase(keys)

    def _retain(self, rows: Array, kept: Array) -> None:
        self._table.erase_own(np.ascontiguousarray(rows[~kept, : self._key.words]))
