"""A bounded record of what each rank did and when, in the Chrome trace format that Perfetto opens."""

import json
from time import perf_counter
from typing import Any

TRACE_VERSION = 1
SEPARATOR = ",\n"  # between two events


def _microseconds(seconds: float) -> float:
    return round(seconds * 1e6, 1)


class Trace:
    def __init__(self, rank: int, room: int, zero: float) -> None:
        self.rank = rank
        self.room = room  # bytes of text that are left
        self.dropped = 0  # events that found no room
        self._zero = zero  # the moment from which times are counted
        self._events: list[str] = []  # as JSON

    def span(self, name: str, began: float, seconds: float) -> None:
        """A stage. These are few, and are kept even when the trace is full."""
        self._add(name, "stage", began, ph="X", dur=_microseconds(seconds))

    def instant(self, name: str, details: dict[str, Any], category: str = "rma") -> None:
        if self.room <= 0:
            self.dropped += 1
            return
        self._add(name, category, perf_counter(), ph="i", s="t", args=details)

    def text(self) -> str:
        label = {"name": f"rank {self.rank}", "dropped_events": self.dropped}
        title = json.dumps({"name": "process_name", "ph": "M", "pid": self.rank, "tid": 0, "args": label})
        return SEPARATOR.join([title, *self._events])

    def _add(self, name: str, category: str, moment: float, **rest: Any) -> None:
        stamp = _microseconds(moment - self._zero)
        event = {"name": name, "cat": category, "ts": stamp, "pid": self.rank, "tid": 0, **rest}
        text = json.dumps(event, separators=(",", ":"))
        self._events.append(text)
        self.room -= len(text) + len(SEPARATOR)
