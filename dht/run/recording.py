"""Traces what a team does, and writes all ranks' traces as one file."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from ..rma.team import Team
from ..rma.trace import TRACE_VERSION, Trace
from ..store.files import write_in_order
from ..store.paths import PathLike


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
