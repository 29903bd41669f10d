"""A bounded record of what each rank did and when, in the Chrome trace format that Perfetto opens."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

from .files import write_in_order
from .paths import PathLike
from .team import Team

TRACE_VERSION = 1


class Trace:
    def __init__(self, rank: int, room: int, zero: float) -> None:
        self.rank, self.room, self.dropped = rank, room, 0
        self._zero = zero
        self._events: list[str] = []

    def span(self, name: str, began: float, seconds: float) -> None:
        """A stage. These are few, and are kept even when the trace is full."""
        self._add(name, "stage", began, ph="X", dur=round(seconds * 1e6, 1))

    def instant(self, name: str, details: dict[str, Any], category: str = "rma") -> None:
        if self.room <= 0:
            self.dropped += 1
            return
        self._add(name, category, perf_counter(), ph="i", s="t", args=details)

    def text(self) -> str:
        label = {"name": f"rank {self.rank}", "dropped_events": self.dropped}
        title = json.dumps({"name": "process_name", "ph": "M", "pid": self.rank, "tid": 0, "args": label})
        return ",\n".join([title, *self._events])

    def _add(self, name: str, category: str, moment: float, **rest: Any) -> None:
        stamp = round((moment - self._zero) * 1e6, 1)
        event = {"name": name, "cat": category, "ts": stamp, "pid": self.rank, "tid": 0, **rest}
        self._events.append(json.dumps(event, separators=(",", ":")))
        self.room -= len(self._events[-1]) + 2


@contextmanager
def recording(team: Team, path: PathLike | None) -> Iterator[None]:
    """Collective: write what the team does inside to `path`. With no path, do nothing."""
    if path is None:
        yield
        return
    one_clock, zero = team.node.size == team.size, team.from_first(perf_counter)
    room = team.tuning.trace_bytes // team.size
    team.meter.trace = trace = Trace(team.rank, room, zero if one_clock else perf_counter())
    try:
        yield
    finally:
        team.meter.trace = None
    before = ",\n" if team.rank else f'{{"contigo_trace_version":{TRACE_VERSION},"traceEvents":[\n'
    after = "\n]}\n" if team.rank == team.size - 1 else ""
    write_in_order(team, path, [(before + trace.text() + after).encode()])
