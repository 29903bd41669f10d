"""One rank of a service: its listener, if it has one, and the loop of its main thread.

The first `listeners` ranks answer clients, with one-sided finds. Rank 0 also takes all writes. The other ranks only
hold their part of the table, and sleep until rank 0 needs them: to grow the table, count it, save it or stream it.
"""

import atexit
import math
import os
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from ...errors import UsageError
from ..store.journal import Journal
from .backend import Backend
from .bell import Bell, Message
from .desk import Desk, Errand, Latch, Stopping
from .endpoint import Endpoint
from .listener import Listener
from .served import Served
from .steps import REFUSALS, Steps
from .stopping import stopping_on_signals
from .writer import Write, Writer

_BUSY_SECONDS = 0.02  # after its last errand, for which a listener that needs MPI keeps the other ranks awake


def check_listeners(listeners: int, ranks: int) -> None:
    if not isinstance(listeners, int) or not 1 <= listeners <= ranks:
        raise UsageError(f"there can be 1 to {ranks} listeners, at most one on each rank; not {listeners!r}")


class Server:
    """Its methods are collective, unless they say otherwise. It is writable if rank 0 has a `journal`."""

    def __init__(
        self, served: Served, endpoint: Endpoint, listeners: int, journal: Journal | None, log_limit: int | None
    ) -> None:
        self._team = served.table._team
        self._needs_mpi = not served.needs_no_mpi
        with self._team.together():
            if journal is not None:
                journal.check_holder(served.table._replayed)
        self._is_stop_wanted = False  # by this rank
        self._has_stopped = False  # on all ranks
        self._others_busy = 0  # listeners on other ranks that need this one to keep calling MPI
        self._busy_until: float | None = None  # while this listener has told the other ranks that it is busy

        self._desk = Desk()
        self._latch = Latch()
        self._bell = Bell(self._team, self._desk.wake)
        self._steps = Steps(served, self._bell, self._latch)
        self._writer = Writer(served, journal, self._steps, log_limit) if journal else None
        self._backend = Backend(served, self._desk, self._latch, self._steps, self._writer)
        self._listener: Listener | None = None
        with ExitStack() as lifetime:
            lifetime.callback(self._bell.free)
            lifetime.enter_context(stopping_on_signals(self.stop))
            lifetime.callback(self._stop_listening)
            with self._team.together():
                self.addresses = self._listen(served, endpoint, listeners)
            self._lifetime = lifetime.pop_all()

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """A clean stop ends with a checkpoint. After an error on any rank, the log keeps the writes."""
        with self._lifetime, self._team.together():
            if error is not None:
                raise error
            self._team.agree_on("Service.close")
            self._stop_listening()
            self.checkpoint()

    def run(self, seconds: float = math.inf) -> bool:
        """Answer requests for that long, by rank 0's clock. Returns False once the service has been told to stop."""
        if not self._has_stopped:
            self._led_by_first(partial(self._lead, time.monotonic() + seconds))
            self._has_stopped = bool(self._team.sum(self._is_stop_wanted))
        return not self._has_stopped

    def checkpoint(self) -> None:
        self._led_by_first(lambda: self._writer.checkpoint() if self._writer else None)

    def expect_other_writes(self) -> None:
        """Local: the program that owns the table may have changed it, with no log."""
        if self._writer is not None:
            self._writer.expect_other_writes()

    def stop(self) -> None:
        """Local, for any thread or a signal handler: end `run` on all ranks."""
        self._is_stop_wanted = True
        self._desk.wake()

    def _stop_listening(self) -> None:
        """Local. Requests that are still waiting are refused."""
        atexit.unregister(self._stop_listening)
        self._is_stop_wanted = True
        self._latch.shut(for_good=True)
        self._desk.close()
        self._backend.announce(None)
        if self._listener is not None:
            self._listener.stop()
            self._listener = None

    def _listen(self, served: Served, endpoint: Endpoint, listeners: int) -> list[str]:
        team = self._team
        check_listeners(listeners, team.size)
        machines = set(team.allgather(socket.gethostname())[:listeners])
        if endpoint.is_loopback and len(machines) > 1:
            raise UsageError(f"{listeners} listeners would be on several machines: give --host, a token and TLS")
        own_address = None
        if team.rank < listeners:
            self._listener = Listener(endpoint.of_listener(team.rank), served, self._backend)
            atexit.register(self._stop_listening)  # or PyArrow would wait there for calls that wait for this thread
            own_address = endpoint.public_address(self._listener.port)
        addresses = team.allgather(own_address)[:listeners]
        facts = team.from_first(lambda: {"service": os.urandom(8).hex(), "writable": self._writer is not None})
        self._backend.announce({**facts, "listeners": addresses, "listener": team.rank})
        return addresses

    # The main thread's loop

    def _led_by_first(self, lead: Callable[[], None]) -> None:
        """Rank 0 calls `lead`, and the other ranks take its orders until that returns."""
        with self._team.together():
            self._latch.open()
            try:
                if self._team.rank == 0:
                    lead()
                    self._steps.order("pause", not self._is_stop_wanted)
                else:
                    self._follow()
            finally:
                self._latch.shut()

    def _lead(self, deadline: float) -> None:
        while not self._is_stop_wanted:
            if self._turn(deadline) is Message.STOP:
                self._is_stop_wanted = True
            if time.monotonic() >= deadline:
                return

    def _follow(self) -> None:
        has_asked_to_stop = False
        while True:
            if self._turn(math.inf) is Message.ORDER and self._steps.obey() == "pause":
                return
            if self._is_stop_wanted and not has_asked_to_stop:
                self._bell.tell(Message.STOP, [0])
                has_asked_to_stop = True

    def _turn(self, deadline: float) -> Message | None:
        """Sleep until there is something to do, and do the errands. Returns another rank's message, if one has come."""
        errands = self._desk.take(self._nap_seconds(deadline))
        try:
            message = self._look_around(has_errands=bool(errands))
            self._do(errands)  # last, so that the threads that send the replies need not contend with this one
        except BaseException:
            for errand in errands:
                if not errand.reply.done():
                    errand.reply.set_exception(Stopping("the service has failed"))
            raise
        return message

    def _look_around(self, has_errands: bool) -> Message | None:
        if self._listener is not None:
            self._listener.hang_up_on_stalled()
        self._team.poll()
        self._tell_if_busy(has_errands)
        message = self._bell.hear()
        if message is Message.BUSY:
            self._others_busy += 1
        elif message is Message.RESTING:
            self._others_busy -= 1
        return message

    def _nap_seconds(self, deadline: float) -> float:
        if self._others_busy:  # each of their one-sided calls may be waiting for this rank's next call of MPI
            os.sched_yield()
            return 0
        latest = min(deadline, self._busy_until or math.inf)
        return max(0, min(self._bell.nap_seconds(), latest - time.monotonic()))

    def _tell_if_busy(self, has_errands: bool) -> None:
        if has_errands and self._needs_mpi:
            if self._busy_until is None:
                self._bell.tell_others(Message.BUSY)
            self._busy_until = time.monotonic() + _BUSY_SECONDS
        elif self._busy_until is not None and time.monotonic() >= self._busy_until:
            self._bell.tell_others(Message.RESTING)
            self._busy_until = None

    def _do(self, errands: list[Errand]) -> None:
        """All writes that were waiting make one group."""
        writes = []
        for errand in errands:
            if isinstance(errand.work, Write):
                writes.append(errand)
                continue
            try:
                errand.reply.set_result(errand.work())
            except REFUSALS as error:
                errand.reply.set_exception(error)
        if writes and self._writer is not None:
            self._writer.commit(writes)
