"""Bounded local-shared stacks: any rank pushes a frame onto any other's with one-sided operations.

A rank's part of the window:

    TOP        tickets handed out, ever
    DRAINED    frames that the owner has consumed, ever
    marks      one word for each frame: 0 while it is empty, then its sender and its size
    frames     `depth` frames of `frame_bytes`

A sender draws a ticket with a fetch-and-add on TOP. Ticket t owns frame t % depth in round t // depth, so
the sender waits until the owner has drained that frame's previous round, fills it with one put, and then
sets its mark. The owner drains in ticket order, so frames from one sender arrive in order. Every header
word changes by atomic addition alone. No step involves a third rank, and a sender that has to wait
drains its own stack meanwhile, so full stacks cannot deadlock.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..local.native import Array
from .team import Team
from .window import Window

_WORD = 8

# Offsets in a rank's part of the window
_TOP = 0
_DRAINED = _TOP + _WORD
_MARKS = _DRAINED + _WORD

_SIZE_BITS = 32  # of a mark. Above them is the sender plus one, so that no mark is 0
SLACK = 64  # kernels may read or write this far past the end of a frame or buffer


def _mark(sender: int, size: int) -> int:
    return (sender + 1) << _SIZE_BITS | size


def _sender_and_size(mark: int) -> tuple[int, int]:
    sender_plus_one, size = divmod(mark, 1 << _SIZE_BITS)
    return sender_plus_one - 1, size


class Stacks:
    """One stack on each rank. Creating them is collective."""

    def __init__(self, team: Team, frame_bytes: int, depth: int) -> None:
        self.team = team
        self.frame_bytes = frame_bytes
        self.depth = depth
        self._first_frame = _MARKS + _WORD * depth
        self.window = Window(team, self._first_frame + depth * frame_bytes + SLACK, zeroed=False)
        self.window.local[: self._first_frame] = 0
        self.window.end_phase()
        self._drained = 0  # a copy of our own DRAINED, which nobody else changes

    @classmethod
    def of(cls, team: Team) -> "Stacks":
        """The stacks that a team's bulk exchanges share. Collective on first use."""
        if not isinstance(team.scratch, cls):
            senders = team.tuning.peers(team.size)
            frame_bytes, depth = team.tuning.stack_shape(senders)
            team.scratch = cls(team, frame_bytes, depth)
        return team.scratch

    def release(self) -> None:
        self.window.release()

    def push(self, owners: Sequence[int], frames: Sequence[Array]) -> None:
        """Push one frame of bytes onto each owner's stack, waiting for room where there is none."""
        ranks = np.array(owners)
        # For each owner, in one round trip: add 1 to TOP, which draws a ticket, and 0 to DRAINED, which reads it.
        tickets, drained = self.window.fetch_add(ranks, [[_TOP], [_DRAINED]], [[1], [0]])
        unsent = np.arange(len(ranks))
        for attempt, _ in enumerate(self.team.waiting()):
            if attempt > 0:
                drained = self.window.load(ranks[unsent], _DRAINED)
            has_room = tickets[unsent] < drained + self.depth
            ready = unsent[has_room]
            unsent = unsent[~has_room]
            if len(ready):
                self._fill(ranks[ready], tickets[ready], [frames[i] for i in ready.tolist()])
            if not len(unsent):
                return
            if attempt == 0:
                self.team.meter.count("full stacks", len(unsent))

    def _fill(self, ranks: Array, tickets: Array, frames: list[Array]) -> None:
        """Put each frame in the place that its ticket owns, and then mark it."""
        places = tickets % self.depth
        for frame, rank, place in zip(frames, ranks.tolist(), places.tolist(), strict=True):
            self.window.put(frame, rank, self._frame_offset(place))
        self.window.flush()  # the bytes must land before the mark says that they have
        marks = [_mark(self.team.rank, len(frame)) for frame in frames]
        self.window.fetch_add(ranks, _MARKS + _WORD * places, marks)

    def _frame_offset(self, place: int) -> int:
        return self._first_frame + place * self.frame_bytes

    def has_room(self, owner: int) -> bool:
        """Whether a push would go through at once. Reliable only for a stack with one sender."""
        top, drained = self.window.load(owner, [_TOP, _DRAINED])
        return bool(top - drained < self.depth)

    def arrivals(self) -> Iterator[tuple[int, Array]]:
        """Drain the stack: each frame's sender and bytes. A frame is given up when the next is asked for."""
        for _ in range(self.depth):
            place = self._drained % self.depth
            mark_offset = _MARKS + _WORD * place
            mark = int(self.window.load_own(mark_offset)[0])
            if mark == 0:
                return
            self.window.sync()  # our plain loads must see what the sender has put
            sender, size = _sender_and_size(mark)
            start = self._frame_offset(place)
            yield sender, self.window.local[start : start + size]
            self._drained += 1
            # Additions commute, so the next round's mark may land before this one is taken away.
            self.window.fetch_add(self.team.rank, [mark_offset, _DRAINED], [-mark, 1])
