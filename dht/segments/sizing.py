"""A table's windows over its life: they grow and shrink at collective calls, when each owner has its part alone."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ...errors import ContigoError
from ..local.native import kernels
from ..rma.mpi import MPI
from ..rma.team import Team
from ..rma.window import SharedWindow, Window
from .batch import Batch
from .layout import CELL_BYTES, Heap, Layout, Part, Shape
from .transports import MpiTransport, SharedTransport, Transport, export, segment_runs

DEFAULT_KEYS = 1024

_LEAST_HEAP_BYTES = 2 << 20  # on each rank
_USUAL_KEY_BYTES = 32  # what a string is taken to need, where nobody says
_USUAL_VALUE_BYTES = 128
_SPARSE = 0.3  # a table shrinks when it has less than this share of what it was planned for
_ROOM_AFTER_SHRINKING = 2


class Storage:
    """The windows, and the `transport` that reaches them. Its methods are collective.

    A change of size makes the new window before it frees the old one, so a failure leaves the table as it was.
    """

    def __init__(self, team: Team, shape: Shape, shared: bool, keys: int, string_bytes: int | None) -> None:
        self._team = team
        self._shape = shape
        self._shared = shared
        self._kind = SharedWindow if shared else Window
        self._stated_bytes = string_bytes
        self._least_keys = max(1, keys)  # the table never shrinks below what was asked for
        self._least_cells = self._cells_for(keys, self._usual_bytes(keys) if string_bytes is None else string_bytes)
        part = Part(team, shape, self._least_keys, self._kind)
        self._adopt(part, Heap(team, self._least_cells, self._kind) if shape.has_strings else None)

    def _adopt(self, part: Part, heap: Heap | None) -> None:
        self.layout = Layout(self._shape, part, heap)
        self.transport: Transport = (SharedTransport if self._shared else MpiTransport)(self.layout)

    def sync(self) -> None:
        """Local. On both sides of a barrier, it is an `end_phase`."""
        for window in self._team.windows:
            window.sync()

    def end_phase(self) -> None:
        """What the owners have written is visible to all one-sided calls after this."""
        self.sync()
        self.layout.part.window.end_phase()

    def usage(self) -> tuple[int, int]:
        heap = self.layout.heap
        most_cells = 0 if heap is None else self._greatest(heap.own_used())
        return self._team.sum(self.layout.part.own_size()), most_cells * CELL_BYTES * self._team.size

    # What is asked for

    def reserve(self, keys: int, string_bytes: int | None) -> None:
        least_keys = max(1, keys)
        if least_keys > self.layout.part.capacity:
            self.rebuild_part(least_keys)
        if self.layout.heap is not None:
            self._reserve_strings(self.layout.heap, keys, string_bytes)
        self._least_keys = least_keys
        self.shrink()

    def _reserve_strings(self, heap: Heap, keys: int, string_bytes: int | None) -> None:
        if string_bytes is None:
            size, used = self._team.sums(self.layout.part.own_size(), heap.own_used())
            as_so_far = used * CELL_BYTES * keys // max(size, DEFAULT_KEYS)
            expected = self._usual_bytes(keys) if self._stated_bytes is None else self._stated_bytes
            cells = self._cells_for(keys, max(as_so_far, expected))
        else:
            cells = self._cells_for(keys, string_bytes)
            self._stated_bytes = string_bytes
        is_fragmented = heap.own_free_end() < cells - heap.own_used()
        if self._team.sum(cells > heap.planned or is_fragmented):
            self._rebuild_heap(max(cells, self._greatest(heap.own_used())))
        self._least_cells = cells

    def _usual_bytes(self, keys: int) -> int:
        key_bytes = _USUAL_KEY_BYTES if self._shape.string_keys else 0
        value_bytes = _USUAL_VALUE_BYTES if self._shape.string_values else 0
        return keys * (key_bytes + value_bytes)

    def _cells_for(self, keys: int, string_bytes: int) -> int:
        """A rank's share. Each string may leave most of its last cell empty."""
        strings_per_key = 2 if self._shape.string_keys and self._shape.string_values else 1
        cells = string_bytes // CELL_BYTES + keys * strings_per_key
        return max(_LEAST_HEAP_BYTES // CELL_BYTES, -(-cells // self._team.size))

    @contextmanager
    def expecting(self, keys: int) -> Iterator[None]:
        """Grow once for keys that will come in many calls, and do not shrink between those."""
        self.grow_part(keys)
        least_keys = self._least_keys
        self._least_keys = max(keys, least_keys)
        try:
            yield
        finally:
            self._least_keys = least_keys

    # Growing

    def grow_part(self, keys: int) -> None:
        """Have room for this many keys. It at least doubles, so that many small steps cost little."""
        part = self.layout.part
        if keys > part.capacity:
            self.rebuild_part(max(keys, 2 * part.planned))

    def grow_heap(self, own_cells: int) -> None:
        """Make sure that this rank can store any strings of so many cells in all."""
        heap = self.layout.heap
        if heap is not None and self._team.sum(own_cells > heap.own_free_end()):
            self._rebuild_heap(max(self._least_cells, self._greatest(heap.own_used() + own_cells)))

    # Shrinking

    def is_sparse_here(self, own_keys_to_come: int, own_cells_to_come: int) -> bool:
        """Local. Unless some rank says so, `shrink` has nothing to do."""
        part = self.layout.part
        heap = self.layout.heap
        keys_if_all_were_so = (part.own_size() + own_keys_to_come) * self._team.size
        if self._least_keys < part.planned and keys_if_all_were_so < _SPARSE * part.planned:
            return True
        if heap is None or self._least_cells >= heap.planned:
            return False
        return heap.own_used() + own_cells_to_come < _SPARSE * heap.planned

    def shrink(self, own_keys_to_come: int = 0, own_cells_to_come: int = 0) -> None:
        """Give back the memory of keys and strings that are gone, if that is most of it."""
        part = self.layout.part
        heap = self.layout.heap
        own_cells = 0 if heap is None else heap.own_used() + own_cells_to_come
        heap_is_busy = heap is None or own_cells >= _SPARSE * heap.planned
        keys, busy_heaps = self._team.sums(part.own_size() + own_keys_to_come, heap_is_busy)

        enough_keys = max(self._least_keys, _ROOM_AFTER_SHRINKING * keys)
        if enough_keys < _ROOM_AFTER_SHRINKING * _SPARSE * part.planned:
            with self.if_possible():
                self.rebuild_part(enough_keys)
        if heap is not None and not busy_heaps and self._least_cells < _ROOM_AFTER_SHRINKING * _SPARSE * heap.planned:
            with self.if_possible():
                self._rebuild_heap(max(self._least_cells, _ROOM_AFTER_SHRINKING * self._greatest(own_cells)))

    @contextmanager
    def if_possible(self) -> Iterator[None]:
        """For a change of size that the call can do without, should the new window find no memory."""
        with suppress(ContigoError, MemoryError), self._team.together():
            yield

    # Moving into new windows

    def rebuild_part(self, keys: int, *, reseed: bool = False) -> None:
        """With the old seed, keys keep their order, and move at the speed of a copy. A new one breaks up crowds."""
        old = self.layout
        is_empty = not self._team.sum(old.part.own_size())
        seed = None if reseed or is_empty else old.part.seed
        while True:
            part = Part(self._team, self._shape, keys, self._kind, seed)
            fits = _move_rows(old, Layout(self._shape, part, old.heap))
            if not self._team.sum(not fits):
                break
            part.window.free()  # the keys are spread unevenly
            seed = None
            keys *= 2
        part.window.succeed(old.part.window)
        self._adopt(part, old.heap)
        self.end_phase()

    def _rebuild_heap(self, cells: int) -> None:
        old = self.layout
        assert old.heap is not None
        heap = Heap(self._team, cells, self._kind)
        self._team.barrier()  # every rank has its new heap: from here on nothing fails
        kernels.heap_move(old.c, self._team.rank, heap.window.local, heap.cells_offset)
        heap.window.take_over(old.heap.window)
        self._adopt(old.part, heap)
        self.end_phase()

    def _greatest(self, own: int) -> int:
        return int(self._team.allreduce(np.array([own]), MPI.MAX)[0])


def _move_rows(old: Layout, new: Layout) -> bool:
    """Copy this rank's rows, whose strings stay where they are. Returns whether they all fit."""
    for run in segment_runs(old):
        keys, values = export(old, run.start, run.stop, alone=True, with_text=False)
        batch = Batch(kernels.OP_KEEP, keys, values, placed=True)
        kernels.shared_write(new.c, batch.c, 0, len(batch), True)
        if len(batch.where(kernels.NO_SLOT)):
            return False
    return True
