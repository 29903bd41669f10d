"""How ranks wait for each other, and how they meet after a failure.

Every collective step starts at a *gate*, a non-blocking sum whose first word says "I have failed". A rank
that raises goes to the next gate with that word set, so nobody is left inside a collective that it will
never join. It also sends an *alarm*, which reaches the ranks that are working or waiting on a window.

Once such a gate has opened, all ranks hold a *roll call*, which picks the error that they will all raise.

A rank may *give up* waiting at the gate, since the others may be in one of the program's own MPI calls and
never come. It then posts its part of the roll call and a note with its error, all non-blocking, and goes on.
Ranks that do come later find these, and raise that error. The gates are then *abandoned*, and never open again.
"""

import math
import pickle
from typing import NamedTuple

import numpy as np

from ...errors import ContigoError
from ..local.native import Array
from .mpi import MPI
from .waits import finish, wait_until

ALARM_TAG = 1

_GATE_WORDS = 8  # "I have failed", and up to seven numbers to sum
_NOTE_BYTES = 4096  # its size is fixed, because a rank that gives up cannot wait to agree on one

# What a rank brings to a roll call. The best claim wins, and among equals the lowest rank.
OWN_ERROR = 0
SECOND_HAND_ERROR = 1
NO_ERROR = 2


class PeerFailed(Exception):
    """Unwinds a healthy rank to where it learns the real error."""

    def __str__(self) -> str:
        return "another rank has failed"


class Pending(NamedTuple):
    """A non-blocking call, with the buffers that MPI may use until it ends."""

    request: MPI.Request
    result: Array
    sent: Array | None = None


class Meeting(NamedTuple):
    error: BaseException  # the one that all ranks raise
    all_leaving: bool  # whether every rank is done with the team


class Gates:
    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._gate: Pending | None = None  # the one that this rank has entered and not left
        self._failure_announced = False  # a gate has said so, and the roll call is still to come
        self._alarms: list[MPI.Request] = []
        self._left_behind: list[Pending] = []  # by giving up
        self.abandoned: BaseException | None = None  # the error of a rank that gave up

    # One gate

    def enter(self, *values: int | np.integer, failed: bool = False) -> None:
        if self.abandoned is not None:
            raise self.abandoned
        words = np.zeros(_GATE_WORDS, np.int64)
        words[: len(values) + 1] = (failed, *values)
        self._gate = Pending(self._comm.Iallreduce(MPI.IN_PLACE, words), words)

    def is_open(self) -> bool:
        """Whether all ranks have entered."""
        assert self._gate is not None
        if self._gate.request.Test():
            return True
        if self.alarm_heard():
            self.sound_alarm()  # pass it on to the ranks that have yet to come
        return False

    def leave(self) -> list[int]:
        """The sums, unless a rank has failed."""
        sums = self._pass_through()
        if self._failure_announced:
            raise PeerFailed
        return sums

    def _pass_through(self) -> list[int]:
        assert self._gate is not None
        failures, *sums = self._gate.result.tolist()
        self._gate = None
        self._failure_announced = failures > 0
        return sums

    # Alarms

    def alarm_heard(self) -> bool:
        return self._comm.Iprobe(tag=ALARM_TAG)

    def sound_alarm(self) -> None:
        if not self._alarms:
            self._alarms = [self._comm.Isend(b"", rank, ALARM_TAG) for rank in self._neighbours(+1)]

    def _neighbours(self, direction: int) -> list[int]:
        """Alarms go to the ranks 1, 2, 4... places on, and so reach everyone in log2(size) hops."""
        size = self._comm.size
        hops = (size - 1).bit_length()
        return [(self._comm.rank + direction * 2**hop) % size for hop in range(hops)]

    def _collect_alarms(self) -> None:
        """Each rank sends its alarms once for a meeting, and receives its neighbours', so that none is left over."""
        self.sound_alarm()
        self._alarms += [self._comm.Irecv(bytearray(), rank, ALARM_TAG) for rank in self._neighbours(-1)]

    # Meeting after a failure

    def meet(self, error: BaseException, claim: int, *, leaving: bool, patience: float = math.inf) -> Meeting:
        """Meet all other ranks and agree on an error, or give up after `patience` seconds with this one."""
        if self._gate is not None:  # the error struck while this rank was waiting
            wait_until(self.is_open)
            self._pass_through()
        if not self._failure_announced:
            self.enter(failed=True)
            if not wait_until(self.is_open, patience):
                return self._give_up(error)
            self._pass_through()

        self._collect_alarms()
        roll_call = self._start_roll_call(claim, leaving=leaving, gave_up=False)
        finish(roll_call.request)
        wait_until(lambda: MPI.Request.Testall(self._alarms))
        self._alarms = []
        self._failure_announced = False

        best_claim, all_leaving, first_to_give_up = roll_call.result.tolist()
        if first_to_give_up < self._comm.size:
            self.abandoned = self._read_note(first_to_give_up)
            return Meeting(self.abandoned, all_leaving=False)
        speaker = best_claim % self._comm.size
        is_speaker = speaker == self._comm.rank
        copy = self._comm.bcast(_portable(error) if is_speaker else None, speaker)
        return Meeting(error if is_speaker else copy, bool(all_leaving))

    def _start_roll_call(self, claim: int, *, leaving: bool, gave_up: bool) -> Pending:
        """Three minima: of the claims with their ranks, of "I am leaving", and of the ranks that gave up."""
        rank, size = self._comm.rank, self._comm.size
        words = np.array([claim * size + rank, leaving, rank if gave_up else size], np.int64)
        return Pending(self._comm.Iallreduce(MPI.IN_PLACE, words, MPI.MIN), words)

    # Giving up

    def _give_up(self, error: BaseException) -> Meeting:
        assert self._gate is not None
        self._collect_alarms()
        roll_call = self._start_roll_call(OWN_ERROR, leaving=True, gave_up=True)
        notes = self._start_notes(_note_of(error))
        self._left_behind = [self._gate, roll_call, notes]
        self._gate = None
        self.abandoned = error
        return Meeting(error, all_leaving=False)

    def all_have_come(self) -> bool:
        """Whether the ranks that this one gave up on have found what it left for them."""
        return MPI.Request.Testall([*self._alarms, *(call.request for call in self._left_behind)])

    def _start_notes(self, note: bytes) -> Pending:
        mine = np.frombuffer(note.ljust(_NOTE_BYTES), np.uint8)  # pickle ignores what follows its last byte
        notes = np.empty((self._comm.size, _NOTE_BYTES), np.uint8)
        return Pending(self._comm.Iallgather(mine, notes), notes, mine)

    def _read_note(self, rank: int) -> BaseException:
        notes = self._start_notes(b"")
        finish(notes.request)
        return pickle.loads(notes.result[rank].data)


def _portable(error: BaseException) -> BaseException:
    """A copy that survives pickling."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return ContigoError(f"{type(error).__name__}: {error}")


def _note_of(error: BaseException) -> bytes:
    note = pickle.dumps(_portable(error))
    if len(note) <= _NOTE_BYTES:
        return note
    text = f"{type(error).__name__}: {error}"
    return pickle.dumps(ContigoError(text[: _NOTE_BYTES // 8]))  # a character takes at most four bytes
