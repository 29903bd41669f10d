"""One run of a command: its team, the early check of its outputs, its report and its trace."""

import json
import os
import platform
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, fields
from typing import Any

import mpi4py
import numpy as np

from ..._version import __version__
from ..rma.meter import Stage
from ..rma.mpi import MPI
from ..rma.team import Team
from ..store.files import check_outputs, write_from_first
from ..store.paths import PathLike
from . import memory
from .recording import recording

Report = dict[str, Any]
REPORT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class JobOptions:
    report: PathLike | None = None
    trace: PathLike | None = None
    progress: Callable[[str, float], None] | None = None  # called on rank 0 with a stage and its share done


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


@contextmanager
def running(command: str, comm: MPI.Intracomm | None, options: JobOptions, *outputs: PathLike | None) -> Iterator[Job]:
    """Collective. An error on any rank inside is raised on all of them."""
    began = time.perf_counter()
    with Team(comm) as team, ExitStack() as cleanup:
        job = Job(team, options, list(outputs), cleanup)
        team.meter.on_progress = options.progress if team.rank == 0 else None
        with recording(team, options.trace):
            yield job
        job.report.update(
            report_version=REPORT_VERSION,
            command=command,
            options=_plain(options),
            versions=_versions(),
            ranks=team.size,
            results=job.results,
        )
        ranks = team.gather((team.meter.stages, memory.peak()))
        job.report.update(team.from_first(lambda: _costs(ranks, time.perf_counter() - began)))
        if options.report is not None:
            write_from_first(team, options.report, json.dumps(job.report, indent=2) + "\n")


def imbalance(loads: Sequence[float]) -> float:
    """The greatest load over the mean: 1 is perfect."""
    return round(max(loads) * len(loads) / sum(loads), 3) if sum(loads) else 1.0


def stage_totals(ranks: list[Stage]) -> dict[str, Any]:
    """One stage over all ranks: the slowest rank's time, the sums of the counters, and the balance."""
    totals: dict[str, Any] = {"seconds": round(max(stage.seconds for stage in ranks), 6)}
    for name in ("operations", "bytes", "events"):
        totals[name] = dict(sum((getattr(stage, name) for stage in ranks), Counter()))
    totals["imbalance"] = {name: imbalance([stage.events[name] for stage in ranks]) for name in totals["events"]}
    totals["imbalance"]["seconds"] = imbalance([stage.seconds for stage in ranks])
    return totals


def _costs(ranks: list[tuple[dict[str, Stage], int]], seconds: float) -> Report:
    names = dict.fromkeys(name for stages, _ in ranks for name in stages)
    return {
        "seconds": round(seconds, 6),
        "peak_memory_bytes": sum(peak for _, peak in ranks),
        "stages": {name: stage_totals([stages.get(name, Stage()) for stages, _ in ranks]) for name in names},
    }


def _plain(options: JobOptions) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, np.generic):
            return value.item()
        return os.fspath(value) if isinstance(value, os.PathLike) else getattr(value, "__name__", repr(value))

    return {item.name: plain(getattr(options, item.name)) for item in fields(options) if item.name != "progress"}


def _versions() -> dict[str, str]:
    vendor, version = MPI.get_vendor()
    return {
        "contigo": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "mpi4py": mpi4py.__version__,
        "mpi": f"{vendor} {'.'.join(map(str, version))}",
    }
