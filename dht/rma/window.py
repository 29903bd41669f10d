"""Memory that every rank can reach: put, get and atomics on an MPI window, all of them counted.

Offsets are in bytes. The window is in one passive-target epoch for its whole life. Within a phase a word
is touched by one mechanism only, by its owner too: plain loads and stores, puts and gets, or one kind of
atomic. `end_phase` separates two phases.
"""

import ctypes
import os
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ...errors import ContigoError
from ..local.native import Array, as_bytes, kernels
from ..local.routing import Route
from .mpi import MPI
from .team import Team

SHARED_MEMORY = "/dev/shm"
_PAGE = 4096
_HANDLE_BYTES = MPI._sizeof(MPI.Win)


class Window:
    """`size` bytes on this rank; ranks may differ in size. Creating and freeing are collective.

    Without `zeroed`, the content is undefined, and pages that nobody touches cost no memory.
    """

    def __init__(self, team: Team, size: int, *, zeroed: bool = True) -> None:
        self.team = team
        padded = (int(size) // _PAGE + 1) * _PAGE
        _check_shared_memory(team, padded)
        team.barrier()
        # Allocate, not Create: only then can ranks on one node reach each other without the target's help.
        self._win = MPI.Win.Allocate(padded, 1, comm=team.comm)
        self._win.Lock_all(MPI.MODE_NOCHECK)
        team.windows.append(self)
        team.windows_made += 1
        self.serial = team.windows_made
        self.local: Array = np.asarray(self._win.tomemory(), np.uint8)[:size]
        if zeroed:
            kernels.zero_pages(self.local, size)
        self.end_phase()

    def free(self) -> None:
        self.team.barrier()
        self.release()

    def succeed(self, older: "Window") -> None:
        """Collective: free an older window and take its place. This one then outlives the same failures."""
        older.free()
        self.serial = older.serial

    def release(self) -> None:
        """Free the window, when all ranks are known to be doing so."""
        self.team.windows.remove(self)
        self.local = np.empty(0, np.uint8)
        self._win.Unlock_all()
        self._win.Free()

    def flush(self) -> None:
        """Complete this rank's puts and gets."""
        self._win.Flush_all()
        self.team.meter.current.operations["flush"] += 1

    def sync(self) -> None:
        """Make this rank's loads and stores agree with what other ranks see of its memory."""
        self._win.Sync()

    def end_phase(self) -> None:
        """Collective: everything written so far, by any means, is visible to everything after."""
        self.flush()
        self.sync()
        self.team.barrier()
        self.sync()

    # Contiguous transfers. They are complete, and their buffers free, after `flush`.

    def put(self, data: Array, rank: int, offset: int) -> None:
        self._transfer("put", self._win.Put, data, rank, offset)

    def get(self, into: Array, rank: int, offset: int) -> None:
        self._transfer("get", self._win.Get, into, rank, offset)

    def _transfer(self, kind: str, call: Any, buffer: Array, rank: int, offset: int) -> None:
        if not buffer.flags.c_contiguous:
            raise ValueError(f"{kind} needs a contiguous array")
        data, step = as_bytes(buffer), self.team.tuning.transfer_bytes
        for start in range(0, len(data), step):
            part = data[start : start + step]
            call([part, MPI.BYTE], rank, (offset + start, len(part), MPI.BYTE))
            self.team.meter.operation(kind, rank, len(part))

    # Batches. Each is complete when it returns.

    def gather(self, ranks: Array, offsets: Array, dtype: DTypeLike) -> Array:
        """The item at each (rank, offset), fetched with one indexed get for each rank."""
        route, items = Route(ranks, self.team.size), np.empty(len(ranks), dtype)
        if not len(items):
            return items
        offsets, data, width = route.arrange(offsets), as_bytes(items), items.nbytes // len(items)
        step = max(1, min(self.team.tuning.transfer_bytes // width, 1 << 16))
        for rank, group in route.groups():
            for start in range(group.start, group.stop, step):
                stop = min(start + step, group.stop)
                places = MPI.BYTE.Create_hindexed_block(width, offsets[start:stop].tolist()).Commit()
                self._win.Get([data[start * width : stop * width], MPI.BYTE], rank, (0, 1, places))
                places.Free()
                self.team.meter.operation("get", rank, (stop - start) * width)
        self.flush()
        return route.restore(items)

    def fetch_add(self, ranks: ArrayLike, offsets: ArrayLike, amounts: ArrayLike) -> Array:
        """Add atomically to each word, and return what it held before."""
        return self._atomics("fetch_add", MPI.SUM, ranks, offsets, amounts)

    def swap(self, ranks: ArrayLike, offsets: ArrayLike, values: ArrayLike) -> Array:
        """Replace each word atomically, and return what it held before."""
        return self._atomics("swap", MPI.REPLACE, ranks, offsets, values)

    def load(self, ranks: ArrayLike, offsets: ArrayLike) -> Array:
        """Read 64-bit words that other ranks may be updating atomically."""
        return self._atomics("load", MPI.NO_OP, ranks, offsets, 0)

    def compare_swap(self, ranks: ArrayLike, offsets: ArrayLike, old: ArrayLike, new: ArrayLike) -> Array:
        """Store `new` in each word that holds `old`, and return what it held before."""
        return self._atomics("compare_swap", MPI.OP_NULL, ranks, offsets, new, old)

    def load_own(self, offset: int, count: int = 1) -> Array:
        """Read consecutive 64-bit words of this rank that other ranks may be updating atomically."""
        words, rank = np.empty(count, np.int64), self.team.rank
        step = max(1, self.team.tuning.transfer_bytes // 8)
        for start in range(0, count, step):
            part = words[start : start + step]
            target = (offset + 8 * start, len(part), MPI.INT64_T)
            self._win.Get_accumulate([None, 0, MPI.INT64_T], [part, MPI.INT64_T], rank, target, MPI.NO_OP)
        self._win.Flush(rank)
        return words

    def _atomics(
        self, kind: str, op: MPI.Op, ranks: ArrayLike, offsets: ArrayLike, new: ArrayLike, old: Any = None
    ) -> Array:
        """MPI has no vector form of these, so a C loop issues them one by one, many to a flush."""
        shape, dtype = np.broadcast(ranks, offsets, new).shape or (1,), np.asarray(new).dtype
        batch = np.empty((5, *shape), np.int64)  # window.c gives the layout
        values, count = batch[2:].view(dtype)[..., :: 8 // dtype.itemsize], batch[0].size
        if count:
            batch[0], batch[1], values[0], values[1] = ranks, offsets, new, 0 if old is None else old
            call = _entry_point("MPI_Fetch_and_op" if old is None else "MPI_Compare_and_swap")
            handles = _HANDLE_BYTES, self._win.handle, _datatype(dtype).handle, op.handle
            if status := kernels.issue_atomics(
                call, _entry_point("MPI_Win_flush_all"), *handles, old is not None, batch, count
            ):
                raise MPI.Exception(status)
            self.team.meter.batch(kind, batch[0].ravel(), dtype.itemsize)
            self.team.meter.current.operations["flush"] += -(-count // kernels.ATOMICS_PER_FLUSH)
        return values[2]


@cache
def _entry_point(name: str) -> int:
    """The address of a function in whichever MPI library mpi4py loaded."""
    return ctypes.cast(getattr(ctypes.CDLL(MPI.__file__), name), ctypes.c_void_p).value or 0


@cache
def _datatype(dtype: np.dtype[Any]) -> MPI.Datatype:
    if dtype.kind == "f":
        return {4: MPI.FLOAT, 8: MPI.DOUBLE}[dtype.itemsize]
    return getattr(MPI, f"{'U' if dtype.kind == 'u' else ''}INT{8 * dtype.itemsize}_T")


def _check_shared_memory(team: Team, size: int) -> None:
    """MPI grants a window larger than the free shared memory, and the process then dies of SIGBUS."""
    node = team.node
    team.barrier()
    needed = np.array([size], np.int64)
    node.Allreduce(MPI.IN_PLACE, needed)
    if node.size > 1 and node.rank == 0 and os.path.isdir(SHARED_MEMORY):
        space = os.statvfs(SHARED_MEMORY)
        free = space.f_bavail * space.f_frsize
        if space.f_blocks and needed[0] > free:
            raise ContigoError(
                f"{SHARED_MEMORY} has {free / 1e6:.0f} MB free, and the ranks of this node need "
                f"{needed[0] / 1e6:.0f} MB more: enlarge it (in a container, --shm-size), or use more nodes"
            )
