"""The ranks of one job: how they wait, how they agree, and how they fail together.

Every collective step starts at a *gate*, a non-blocking sum whose first word says "I have failed". A rank
that raises goes to the next gate with that word set, so nobody is left inside a collective that it will
never join. It also sends an alarm, which reaches the ranks that are working or waiting on a window.
"""

import os
import pickle
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from ...errors import ContigoError, UsageError, interruption
from ..local.native import Array
from ..local.tuning import Tuning
from .meter import Meter
from .mpi import MPI, check_launcher

T = TypeVar("T")

_GATE_WORDS = 8
_ALARM_TAG, _SCAN_TAG = 1, 2
_YIELDS_BEFORE_SLEEP = 2000
_LONGEST_SLEEP = 2e-3  # seconds; where MPI needs the target, also the worst delay of a remote operation


class _PeerFailed(Exception):
    """Unwinds a healthy rank to where it learns the real error."""


class Memory(Protocol):
    """A window, as far as its team has to know it."""

    serial: int  # counts the team's windows in the order of their making

    def sync(self) -> None: ...

    def release(self) -> None: ...


class Scratch(Protocol):
    """Something that is kept from one exchange to the next, and that a failure leaves in no known state."""

    def release(self) -> None: ...


class Team:
    """A private copy of a communicator, with its windows and its meter. Creating it is collective."""

    def __init__(self, comm: MPI.Intracomm | None = None) -> None:
        comm = MPI.COMM_WORLD if comm is None else comm
        if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
            raise UsageError(f"an MPI intracommunicator is needed, not {comm!r}")
        if comm == MPI.COMM_WORLD:
            check_launcher()
        self.tuning = Tuning.from_environment()
        self.comm = comm.Dup()
        self.rank: int = comm.rank
        self.size: int = comm.size
        self.meter = Meter(self.size)
        self.windows: list[Memory] = []
        self.windows_made = 0
        self.chores: list[Callable[[], object]] = []  # run at every poll: stacks to drain
        self.scratch: Scratch | None = None  # the stacks that bulk exchanges share
        self._gate: tuple[MPI.Request, Array] | None = None
        self._failure_announced = False
        self._alarms: list[MPI.Request] = []
        self._agreed: BaseException | None = None

    def __enter__(self) -> "Team":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, GeneratorExit):  # its owner was dropped unfreed; the garbage collector is not collective
            return
        try:
            with self.together():
                if error is not None:
                    raise error
        finally:
            self.free()

    def free(self) -> None:
        """Collective: release the windows and the communicator."""
        for window in self.windows[::-1]:
            window.release()
        if "node" in self.__dict__:
            self.node.Free()
        self.comm.Free()

    @cached_property
    def node(self) -> MPI.Comm:
        """The ranks that share this rank's memory. Collective on first use."""
        self.barrier()
        return self.comm.Split_type(MPI.COMM_TYPE_SHARED)

    @property
    def on_one_node(self) -> bool:
        """Whether all ranks share memory. Collective on first use."""
        return self.node.size == self.size

    # Waiting

    def poll(self) -> None:
        """Let MPI serve other ranks' operations, do the chores, and stop if the job has failed."""
        if interruption.is_set():
            raise KeyboardInterrupt
        if self.comm.Iprobe(tag=_ALARM_TAG):
            raise _PeerFailed
        for chore in self.chores:
            chore()

    def waiting(self) -> Iterator[None]:
        """An endless loop that polls and backs off: `for _ in team.waiting(): if ready(): break`."""
        for _ in _backoff():
            yield
            self.poll()

    # Collectives

    def sums(self, *values: int | np.integer) -> list[int]:
        """The sums over all ranks of up to seven integers."""
        self._enter_gate(*values)
        for _ in _backoff():
            if self._test_gate():
                break
            for chore in self.chores:  # a rank that has yet to come may be waiting for room on our stack
                chore()
        return self._leave_gate()[: len(values)]

    def sum(self, value: int | np.integer) -> int:
        return self.sums(value)[0]

    def barrier(self) -> None:
        self.sums()

    def agree_on(self, call: str) -> None:
        """Refuse a collective call, given with the arguments that must agree, unless all ranks are making it."""
        code = zlib.crc32(call.encode(errors="backslashreplace"))
        if self.sum(code) != code * self.size:
            calls = dict.fromkeys(self.allgather(call))
            raise UsageError(f"the ranks made different collective calls: {' and '.join(calls)}")

    def until_all_arrive(self) -> Iterator[None]:
        """A barrier as a loop, for a rank that has work to accept while it waits."""
        self._enter_gate()
        for _ in self.waiting():
            if self._test_gate():
                break
            yield
        self._leave_gate()

    def allreduce(self, values: Array, op: MPI.Op = MPI.SUM) -> Array:
        result = np.empty_like(values)
        self._collective(lambda: self.comm.Iallreduce(values, result, op))
        return result

    def alltoall(self, counts: Array) -> Array:
        result = np.empty_like(counts)
        self._collective(lambda: self.comm.Ialltoall(counts, result))
        return result

    def starts(self, count: int) -> Array:
        """Where each rank's `count` items start when laid end to end, and then the total."""
        mine, result = np.array([count], np.int64), np.zeros(self.size + 1, np.int64)
        self._collective(lambda: self.comm.Iallgather(mine, result[1:]))
        return np.cumsum(result)

    def allgather(self, value: T) -> list[T]:
        """Every rank's small Python object."""
        mine = pickle.dumps(value)
        starts = self.starts(len(mine))
        packed = np.empty(starts[-1], np.uint8)
        _finish(self.comm.Iallgatherv(mine, [packed, np.diff(starts)]))
        return [pickle.loads(part.data) for part in np.split(packed, starts[1:-1])]

    def gather(self, value: T, root: int = 0) -> list[T]:
        """Every rank's Python object on the root; an empty list elsewhere."""
        self.barrier()
        return self.comm.gather(value, root) or []

    def from_first(self, compute: Callable[[], T]) -> T:
        """What `compute` returns on rank 0, the only rank that calls it."""
        mine = pickle.dumps(compute()) if self.rank == 0 else b""
        packed = bytearray(self.sum(len(mine)))
        packed[: len(mine)] = mine
        _finish(self.comm.Ibcast(packed))
        return pickle.loads(packed)

    def scan(self, words: Array, combine: Callable[[Array, Array], Array], nothing: Array, direction: int) -> Array:
        """An exclusive prefix scan up the ranks (+1) or down (-1), with `combine(earlier, later)`."""
        self.barrier()
        before = nothing
        for step in range((self.size - 1).bit_length()):
            peers = self.rank + (direction << step), self.rank - (direction << step)
            later, earlier = (rank if 0 <= rank < self.size else MPI.PROC_NULL for rank in peers)
            received = nothing.copy()
            for request in (self.comm.Isend(words, later, _SCAN_TAG), self.comm.Irecv(received, earlier, _SCAN_TAG)):
                _finish(request)
            words, before = combine(received, words), combine(received, before)
        return before

    def in_step(self, batches: Iterable[T], nothing: T) -> Iterator[T]:
        """This rank's batches, then `nothing` until all ranks have run out: the loop's body can be collective."""
        for batch in batches:
            self.sum(1)
            yield batch
        while self.sum(0):
            yield nothing

    def _collective(self, start: Callable[[], MPI.Request]) -> None:
        self.barrier()
        _finish(start())

    # Gates

    def _enter_gate(self, *values: int | np.integer, failed: bool = False) -> None:
        words = np.zeros(_GATE_WORDS, np.int64)
        words[: len(values) + 1] = (failed, *values)
        self._gate = self.comm.Iallreduce(MPI.IN_PLACE, words), words
        self.meter.current.operations["collective"] += 1

    def _test_gate(self) -> bool:
        assert self._gate is not None
        if self._gate[0].Test():
            return True
        if self.comm.Iprobe(tag=_ALARM_TAG):
            self._sound_alarm()  # pass it on to the ranks that have yet to come
        return False

    def _leave_gate(self) -> list[int]:
        assert self._gate is not None
        failed, *sums = self._gate[1].tolist()
        self._gate = None
        if failed:
            self._failure_announced = True
            raise _PeerFailed
        return sums

    # Failing

    @contextmanager
    def together(self) -> Iterator[None]:
        """If any rank raises inside, every rank raises that error, and windows made inside are freed."""
        earlier = self.windows_made
        try:
            yield
            self.barrier()
        except BaseException as error:
            agreed = error if error is self._agreed else self._agree(error)
            for window in self.windows[::-1]:
                if window.serial > earlier:
                    window.release()
            if agreed is error:
                raise
            raise agreed from None

    def _neighbours(self, direction: int) -> list[int]:
        """Alarms go to the ranks 1, 2, 4... places on, and so reach everyone in log2(size) hops."""
        return [(self.rank + (direction << i)) % self.size for i in range((self.size - 1).bit_length())]

    def _sound_alarm(self) -> None:
        if not self._alarms:
            self._alarms = [self.comm.Isend(b"", rank, _ALARM_TAG) for rank in self._neighbours(+1)]

    def _agree(self, error: BaseException) -> BaseException:
        """Meet all other ranks, and return the error of the lowest rank that has one of its own."""
        self.chores.clear()
        self._sound_alarm()
        while not self._failure_announced:
            if self._gate is None:
                self._enter_gate(failed=True)
            assert self._gate is not None
            _finish(self._gate[0])
            self._failure_announced, self._gate = bool(self._gate[1][0]), None
        for rank in self._neighbours(-1):
            self.comm.Recv(bytearray(), rank, _ALARM_TAG)
        MPI.Request.Waitall(self._alarms)
        self._alarms, self._failure_announced = [], False
        if self.scratch is not None:  # frames may be half written
            self.scratch.release()
            self.scratch = None
        first = self.comm.allreduce(self.size if isinstance(error, _PeerFailed) else self.rank, MPI.MIN)
        copy = self.comm.bcast(_portable(error) if first == self.rank else None, first)
        self._agreed = agreed = error if first == self.rank else copy
        return agreed


def _backoff() -> Iterator[None]:
    for _ in range(_YIELDS_BEFORE_SLEEP):
        yield
        os.sched_yield()
    began = time.monotonic()
    while True:
        yield
        time.sleep(min((time.monotonic() - began) / 256, _LONGEST_SLEEP))


def _finish(request: MPI.Request) -> None:
    """Wait without holding a core that another rank may need, as MPI's own waits do."""
    for _ in _backoff():
        if request.Test():
            return


def _portable(error: BaseException) -> Any:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return ContigoError(f"{type(error).__name__}: {error}")
