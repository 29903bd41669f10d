"""How the ranks of an idle service call on each other, while using next to no processor.

MPI cannot sleep until a message comes: its waits spin. So a rank sleeps outside MPI and looks for messages now
and then. A sender on the same machine also *rings*, with a byte to a Unix socket that ends the sleep at once.
"""

import os
import socket
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from enum import IntEnum

import numpy as np

from ..rma.mpi import MPI
from ..rma.team import Team

_LONGEST_NAP = 0.1  # seconds, where every rank can be rung
_LONGEST_NAP_UNRUNG = 0.01  # and where not: the most that the first request after a pause waits for another node
_NAP_SHARE = 0.25  # of the time since the last ring or message: what follows one is likely to come soon


class Message(IntEnum):
    """The tags of empty messages."""

    ORDER = 1  # from rank 0: join a collective step
    STOP = 2  # to rank 0: this rank has been told to stop
    BUSY = 3  # from a listener: its one-sided calls need every rank to keep calling MPI
    RESTING = 4  # from a listener: no longer


class Bell:
    """Creating and freeing it are collective. `wake` is called, on another thread, at each ring."""

    def __init__(self, team: Team, wake: Callable[[], None]) -> None:
        self._team = team
        self._wake = wake
        self._sent = np.zeros(team.size, np.int64)  # messages to each rank
        self._heard = 0
        self._sends: list[MPI.Request] = []
        self._last_call = time.monotonic()

        self._name_prefix = f"\0contigo-{team.from_first(lambda: os.urandom(8).hex())}-"  # in no file system
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        with suppress(OSError):  # only Linux has such names
            self._socket.bind(f"{self._name_prefix}{team.rank}")
        team.barrier()
        self._comm = team.comm.Dup()
        unrung = team.sum(not self._ring(0))
        self._longest_nap = _LONGEST_NAP_UNRUNG if unrung else _LONGEST_NAP
        self._listening = threading.Thread(target=self._listen, daemon=True)
        self._listening.start()

    def free(self) -> None:
        """Take in the messages that are still on their way, which MPI must not be left with."""
        expected = int(self._team.alltoall(self._sent).sum())
        for _ in range(expected - self._heard):
            self._comm.Recv(bytearray())
        MPI.Request.Waitall(self._sends)
        self._comm.Free()
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RD)
            self._listening.join()
        self._socket.close()

    def tell(self, message: Message, ranks: Iterable[int]) -> None:
        for rank in ranks:
            self._sends.append(self._comm.Isend(b"", rank, message))
            self._sent[rank] += 1
            self._ring(rank)

    def tell_others(self, message: Message) -> None:
        self.tell(message, (rank for rank in range(self._team.size) if rank != self._team.rank))

    def hear(self) -> Message | None:
        if self._sends and MPI.Request.Testall(self._sends):
            self._sends.clear()
        if not self._comm.Iprobe():
            return None
        status = MPI.Status()
        self._comm.Recv(bytearray(), status=status)
        self._heard += 1
        self._last_call = time.monotonic()
        return Message(status.tag)

    def nap_seconds(self) -> float:
        """For how long this rank may sleep before it looks for messages again."""
        return min(_NAP_SHARE * (time.monotonic() - self._last_call), self._longest_nap)

    def _ring(self, rank: int) -> bool:
        """Whether that rank can be rung from here."""
        try:
            self._socket.sendto(b"!", socket.MSG_DONTWAIT, f"{self._name_prefix}{rank}")
        except BlockingIOError:  # it is being rung already
            return True
        except OSError:
            return False
        return True

    def _listen(self) -> None:
        while self._socket.recv(1):
            self._last_call = time.monotonic()
            self._wake()
