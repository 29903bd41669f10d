"""Containers that keep their rows in one array across the ranks, and build it anew when it changes."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np

from ..errors import UsageError
from .container import Batchlike, Container, Entries
from .local.native import Array
from .local.routing import slices, take
from .rma.numbering import Numbering
from .rma.window import Window
from .values.columns import Codec, Column


class RowContainer(Container):
    """A row is a key's words and then a value's. Its *position* counts from the first row of rank 0."""

    _key: Codec
    _value: Codec
    _window: Window

    def _create(self) -> None:
        if not isinstance(self._key, Codec) or not isinstance(self._value, Codec):
            raise UsageError(f"a {type(self).__name__} needs dtypes of fixed size: give one, such as S20 or U20")
        self._row_words = self._key.words + self._value.words
        self._store(self._no_rows())

    def _store(self, rows: Array) -> None:
        """Collective: these become this rank's rows. All new windows are made before any old one goes."""
        window = Window(self._team, rows.nbytes, zeroed=False)
        own = window.local.view(np.uint64).reshape(rows.shape)
        own[:] = rows
        window.end_phase()
        positions = Numbering(self._team, self._team.starts(len(rows)))
        self._index(own, positions)
        if hasattr(self, "_window"):
            window.take_over(self._window)
        self._window = window
        self._own = own
        self._positions = positions

    def _no_rows(self) -> Array:
        return np.empty((0, self._row_words), np.uint64)

    def _rows(self, keys: Batchlike, values: Batchlike) -> Array:
        accepted = self._key.accept(keys)
        rows = np.empty((len(accepted), self._row_words), np.uint64)
        self._key.store(accepted, rows)
        self._value.store(self._value.accept(values, len(accepted)), rows, self._key.words)
        return rows

    def _decode(self, rows: Array) -> tuple[Array, Array]:
        return self._key.decode(rows), self._value.decode(rows, self._key.words)

    def _sought(self, keys: Batchlike) -> tuple[Array, Array | None]:
        """The words of the keys that could be here, and which those are; None if all."""
        self._check_open()
        possible, mask = self._key.accept_sought(keys)
        return self._key.encode(possible), mask

    def _fetch(self, positions: Array) -> Array:
        """One-sided: the rows at these positions."""
        owners = self._positions.owners(positions)
        places = positions - self._positions.starts[owners]
        here = owners == self._team.rank
        rows = np.empty((len(positions), self._row_words), np.uint64)
        rows[here] = take(self._own, places[here])
        row = np.dtype((np.uint64, (self._row_words,)))
        rows[~here] = self._window.gather(owners[~here], places[~here] * row.itemsize, row)
        return rows

    def _local_size(self) -> int:
        return len(self._own)

    def _columns(self) -> Iterator[Entries]:
        for run in slices(len(self._own), self._team.tuning.batch_rows):
            yield self._decode(self._own[run].copy())

    def _fill(self, batches: Iterable[Entries], expected: int) -> None:
        parts = [self._rows(keys, values) for keys, values in batches]
        self._insert(np.concatenate([self._no_rows(), *parts]))

    def _retain(self, keys: Column, kept: Array) -> None:
        self._store(self._own[kept])

    @abstractmethod
    def _insert(self, rows: Array) -> None: ...

    @abstractmethod
    def _index(self, own: Array, positions: Numbering) -> None:
        """Collective: prepare to find keys among these rows. If that fails, nothing has changed."""
