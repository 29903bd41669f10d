"""One run of a command: its team, the early check of its outputs, its report and its trace."""

import json
import math
import platform
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import mpi4py
import numpy as np

from ..._version import __version__
from ..rma.meter import Stage
from ..rma.mpi import MPI, library_name
from ..rma.team import Team
from ..store.agreement import agree_on_paths
from ..store.files import check_outputs, write_from_first
from ..store.paths import PathLike
from . import memory
from .options import JobOptions, agree_on_options, as_json
from .recording import recording

Report = dict[str, Any]
REPORT_VERSION = 1


@dataclass
class Job:
    team: Team
    options: JobOptions
    outputs: list[PathLike | None]
    cleanup: ExitStack  # unwound when the job ends
    results: dict[str, Any] = field(default_factory=dict)  # the same on every rank
    report: Report = field(default_factory=dict)  # filled when the job ends

    def protect(self, inputs: Sequence[PathLike]) -> None:
        """Collective: refuse outputs that cannot be written, or that would overwrite these inputs."""
        check_outputs(self.team, [*self.outputs, self.options.report, self.options.trace], inputs)


class _RankCost(NamedTuple):
    stages: dict[str, Stage]
    peak_memory: int


@contextmanager
def checking(comm: MPI.Intracomm | None) -> Iterator[None]:
    """Collective: around the checks of a job's arguments, so that one rank's bad argument is raised on all."""
    with Team(comm):
        yield


@contextmanager
def running(command: str, comm: MPI.Intracomm | None, options: JobOptions, *outputs: PathLike | None) -> Iterator[Job]:
    """Collective. An error on any rank inside is raised on all of them."""
    began = time.perf_counter()
    with Team(comm) as team, ExitStack() as cleanup:
        if outputs:  # unlike a `Graph`, it never hands control to the program, so a late rank is merely slow
            team.patience = math.inf
        team.agree_on(command)
        agree_on_options(team, options)
        agree_on_paths(team, "outputs", outputs, formats=True)
        job = Job(team, options, list(outputs), cleanup)
        team.meter.on_progress = options.progress if team.rank == 0 else None
        with recording(team, options.trace):
            yield job
        _report(job, command, began)


def _report(job: Job, command: str, began: float) -> None:
    team = job.team
    job.report.update(
        report_version=REPORT_VERSION,
        command=command,
        options=as_json(job.options),
        versions=_versions(),
        ranks=team.size,
        results=job.results,
    )
    ranks = team.gather(_RankCost(team.meter.stages, memory.peak()))
    job.report.update(team.from_first(lambda: _costs(ranks, time.perf_counter() - began)))
    if job.options.report is not None:
        write_from_first(team, job.options.report, json.dumps(job.report, indent=2) + "\n")


def imbalance(loads: Sequence[float]) -> float:
    """The greatest load over the mean: 1 is perfect."""
    total = sum(loads)
    return round(max(loads) * len(loads) / total, 3) if total else 1.0


def stage_totals(ranks: list[Stage]) -> dict[str, Any]:
    """One stage over all ranks: the slowest rank's time, the sums of the counters, and the balance."""
    seconds = [stage.seconds for stage in ranks]
    events = _summed([stage.events for stage in ranks])
    balance = {name: imbalance([stage.events[name] for stage in ranks]) for name in events}
    return {
        "seconds": round(max(seconds), 6),
        "operations": _summed([stage.operations for stage in ranks]),
        "bytes": _summed([stage.bytes for stage in ranks]),
        "events": events,
        "imbalance": {**balance, "seconds": imbalance(seconds)},
    }


def _summed(counters: list[Counter[str]]) -> dict[str, int]:
    return dict(sum(counters, Counter()))


def _costs(ranks: list[_RankCost], seconds: float) -> Report:
    names = dict.fromkeys(name for rank in ranks for name in rank.stages)  # in the order of their running
    stages = {name: stage_totals([rank.stages.get(name, Stage()) for rank in ranks]) for name in names}
    return {
        "seconds": round(seconds, 6),
        "peak_memory_bytes": sum(rank.peak_memory for rank in ranks),
        "stages": stages,
    }


def _versions() -> dict[str, str]:
    return {
        "contigo": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "mpi4py": mpi4py.__version__,
        "mpi": library_name(),
    }
