"""The collective steps of a service. Rank 0 decides on each, and rings for the other ranks to take it with it."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ...errors import ContigoError
from ..replay import Room, reserve, usage
from .bell import Bell, Message
from .desk import Latch
from .scans import Scans
from .served import Served

REFUSALS = (ContigoError, MemoryError)  # errors that fail one request, and not the service


class Steps:
    def __init__(self, served: Served, bell: Bell, latch: Latch) -> None:
        self._table = served.table
        self._team = served.table._team
        self._bell = bell
        self._latch = latch
        self._scans = Scans(self._team, served)
        self._steps: dict[str, Callable[..., Any]] = {
            "size": served.size,
            "usage": lambda: usage(self._table),
            "reserve": self._reserve,
            "save": self._table._write,  # it does not move the table, so reads go on meanwhile
            "begin scan": self._scans.begin,
            "next batch": self._scans.next_batch,
            "end scan": self._scans.end,
            "pause": self._pause,
        }

    def order(self, name: str, *arguments: Any) -> Any:
        """On rank 0: have all ranks take this step. If it fails on any, it does on all."""
        self._bell.tell_others(Message.ORDER)
        self._team.from_first(lambda: (name, arguments))
        return self._take(name, arguments)

    def obey(self) -> str:
        """On the other ranks, when they have heard of an order: take the step, and return its name."""
        name, arguments = self._team.from_first(lambda: None)
        with suppress(*REFUSALS):  # rank 0 has the same error, and tells the client
            self._take(name, arguments)
        return name

    def _take(self, name: str, arguments: tuple[Any, ...]) -> Any:
        with self._team.together():
            return self._steps[name](*arguments)

    def _reserve(self, room: Room) -> None:
        self._scans.detach()
        self._latch.shut()
        try:
            reserve(self._table, room)
        finally:
            self._latch.open()

    def _pause(self, will_go_on: bool) -> None:
        """The program that owns the table gets it back, and may move it."""
        if will_go_on:
            self._scans.detach()
