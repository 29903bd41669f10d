"""Traces what a team does, and writes all ranks' traces as one file."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from ..rma.team import Team
from ..rma.trace import SEPARATOR, TRACE_VERSION, Trace
from ..store.files import write_in_order
from ..store.paths import PathLike


@contextmanager
def recording(team: Team, path: PathLike | None) -> Iterator[None]:
    """Collective: write what the team does inside to `path`. With no path, do nothing."""
    if path is None:
        yield
        return
    first_ranks_zero = team.from_first(perf_counter)
    zero = first_ranks_zero if team.on_one_node else perf_counter()  # nodes do not share a clock
    trace = Trace(team.rank, team.tuning.trace_bytes // team.size, zero)
    team.meter.trace = trace
    try:
        yield
    finally:
        team.meter.trace = None
    before = SEPARATOR if team.rank else f'{{"contigo_trace_version":{TRACE_VERSION},"traceEvents":[\n'
    after = "\n]}\n" if team.rank == team.size - 1 else ""
    write_in_order(team, path, [(before + trace.text() + after).encode()])
