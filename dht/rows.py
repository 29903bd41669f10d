"""Containers that keep their rows in one array across the ranks, and build it anew when it changes."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator

import numpy as np

from .container import Container
from .local.native import Array
from .local.routing import slices, take
from .rma.numbering import Numbering
from .rma.window import Window


class RowContainer(Container):
    """A row's *position* counts from the first row of rank 0."""

    _window: Window

    def _create(self) -> None:
        self._store(self._no_rows())

    def _store(self, rows: Array) -> None:
        """Collective: these become this rank's rows."""
        window = Window(self._team, rows.nbytes, zeroed=False)
        own = window.local.view(np.uint64).reshape(rows.shape)
        own[:] = rows
        window.end_phase()
        self._positions = Numbering(self._team, self._team.starts(len(rows)))
        if hasattr(self, "_window"):
            window.succeed(self._window)
        self._window, self._own = window, own
        self._index()

    def _fetch(self, positions: Array) -> Array:
        """One-sided: the rows at these positions."""
        owners = self._positions.owners(positions)
        places, here = positions - self._positions.starts[owners], owners == self._team.rank
        rows = np.empty((len(positions), self._row_words), np.uint64)
        rows[here] = take(self._own, places[here])
        row = np.dtype((np.uint64, (self._row_words,)))
        rows[~here] = self._window.gather(owners[~here], places[~here] * row.itemsize, row)
        return rows

    def _local_size(self) -> int:
        return len(self._own)

    def _batches(self) -> Iterator[Array]:
        return (self._own[run] for run in slices(len(self._own), self._team.tuning.batch_rows))

    def _fill(self, batches: Iterable[Array], expected: int) -> None:
        self._insert(np.concatenate([self._no_rows(), *batches]))

    def _retain(self, rows: Array, kept: Array) -> None:
        self._store(rows[kept])

    @abstractmethod
    def _insert(self, rows: Array) -> None: ...

    @abstractmethod
    def _index(self) -> None:
        """Collective: prepare to find keys among the rows just stored."""
