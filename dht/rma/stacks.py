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

_TOP, _DRAINED, _MARKS = 0, 8, 16
SLACK = 64  # kernels may read or write this far past the end of a frame or buffer


class Stacks:
    def __init__(self, team: Team, frame_bytes: int, depth: int) -> None:
        self.team, self.frame_bytes, self.depth = team, frame_bytes, depth
        self._first_frame = _MARKS + 8 * depth
        self.window = Window(team, self._first_frame + depth * frame_bytes + SLACK, zeroed=False)
        self.window.local[: self._first_frame] = 0
        self.window.end_phase()
        self._drained = 0

    @classmethod
    def of(cls, team: Team) -> "Stacks":
        """The stacks that a team's bulk exchanges share. Collective on first use."""
        if not isinstance(team.scratch, cls):
            senders = team.tuning.peers(team.size)
            team.scratch = cls(team, *team.tuning.stack_shape(senders))
        return team.scratch

    def release(self) -> None:
        self.window.release()

    def push(self, owners: Sequence[int], frames: Sequence[Array]) -> None:
        """Push one frame of bytes onto each owner's stack, waiting for room where there is none."""
        window, ranks = self.window, np.array(owners)
        tickets, drained = window.fetch_add(ranks, [[_TOP], [_DRAINED]], [[1], [0]])
        marks = np.array([(self.team.rank + 1) << 32 | len(frame) for frame in frames])
        pending = np.arange(len(ranks))
        for attempt, _ in enumerate(self.team.waiting()):
            if attempt:
                drained = window.load(ranks[pending], _DRAINED)
            has_room = tickets[pending] < drained + self.depth
            ready, pending = pending[has_room], pending[~has_room]
            if len(ready):
                places = tickets[ready] % self.depth
                for i, place in zip(ready.tolist(), places.tolist(), strict=True):
                    window.put(frames[i], owners[i], self._first_frame + place * self.frame_bytes)
                window.flush()  # the bytes must land before the mark says that they have
                window.fetch_add(ranks[ready], _MARKS + 8 * places, marks[ready])
            if not len(pending):
                return
            if not attempt:
                self.team.meter.count("full stacks", len(pending))

    def has_room(self, owner: int) -> bool:
        """Whether a push would go through at once. Reliable only for a stack with one sender."""
        top, drained = self.window.load(owner, [_TOP, _DRAINED])
        return bool(top - drained < self.depth)

    def arrivals(self) -> Iterator[tuple[int, Array]]:
        """Drain the stack: each frame's sender and bytes. A frame is given up when the next is asked for."""
        for _ in range(self.depth):
            place = self._drained % self.depth
            mark = int(self.window.load_own(_MARKS + 8 * place)[0])
            if not mark:
                return
            self.window.sync()
            start = self._first_frame + place * self.frame_bytes
            yield (mark >> 32) - 1, self.window.local[start : start + (mark & 0xFFFFFFFF)]
            self._drained += 1
            # Additions commute, so the next round's mark may land before this one is taken away.
            self.window.fetch_add(self.team.rank, [_MARKS + 8 * place, _DRAINED], [-mark, 1])
