"""`contigo count`: the k-mer table as Parquet, TSV or UFX, and the histogram of counts."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...dht.local import text
from ...dht.local.routing import slices
from ...dht.rma.mpi import MPI
from ...dht.rma.sort import sample_sort
from ...dht.run.job import Job, Report, running
from ...dht.store.files import write_in_order
from ...dht.store.paths import PathLike, check_parquet_name, format_of, is_stream
from ...errors import UsageError
from .. import kmers
from ..counting import histogram
from ..options import CountOptions, check_choice, checked_options
from . import ufx
from .solids import Solids, Votes

_SORT_COPIES = 5  # of its rows that the sample sort holds at its peak


@dataclass(frozen=True, kw_only=True)
class TableOptions(CountOptions):
    kmers: str = "packed"
    histogram: PathLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kmers", self.kmers, "packed", "text")


def count(
    inputs: PathLike | Sequence[PathLike], output: PathLike, *, comm: MPI.Intracomm | None = None, **options: Any
) -> Report:
    """Collective: write the solid k-mers to a `.parquet`, `.tsv` or `.ufx` file. Returns the report."""
    settings = checked_options("count", TableOptions, options)
    format = format_of(output) or ("tsv" if is_stream(output) else "")
    if format not in ("parquet", "tsv", "ufx"):
        raise UsageError(f"{os.fspath(output)}: the name must end in .parquet, .tsv, .tsv.gz, .ufx or .ufx.gz")
    if format == "parquet":
        check_parquet_name(output)
    with running("count", comm, settings, output, settings.histogram) as job:
        solids = Solids(job, inputs, settings, Votes.NONE if format == "tsv" else Votes.BY_QUALITY)
        solids.need_counts()
        if format == "parquet":
            _write_parquet(job, solids, output, settings.kmers == "text")
        else:
            _write_text(job, solids, output, format)
        if settings.histogram is not None:
            _write_histogram(solids, settings.histogram)
    return job.report


def _write_parquet(job: Job, solids: Solids, output: PathLike, as_text: bool) -> None:
    def details() -> dict[str, Any]:
        job.results.update(solids.results())
        known = {name: getattr(solids, name) for name in ("min_count", "min_quality", "has_qualities", "totals")}
        return {**known, "histogram": histogram.Histogram.over(solids.histogram).pairs()}

    with job.team.meter.stage("count"):
        from .parquet_counts import write_counts

        write_counts(job.team, output, solids.k, (part for part, _ in solids.parts()), as_text, details)


def _write_text(job: Job, solids: Solids, output: PathLike, format: str) -> None:
    """Sorted by k-mer, so that the bytes depend on nothing but the k-mers."""
    team, k, words = job.team, solids.k, kmers.words_for(solids.k)
    parts, held = [np.empty((0, words + 1), np.uint64)], 0
    with team.meter.stage("count"):
        for part, share in solids.parts():
            parts.append(
                np.column_stack([part.kmers, part.counts if format == "tsv" else part.masks(solids.min_count)])
            )
            held += len(part)
            solids.budget.foresee(_SORT_COPIES * 8 * (words + 1) * held, share, "sorting the solid k-mers")
        job.results.update(solids.results())
    with team.meter.stage("sort"):
        rows = np.concatenate(parts)
        del parts
        rows = sample_sort(team, rows, words)
    with team.meter.stage("write"):
        values = rows[:, -1].view(np.int64)
        size = len(rows) * (k + 2) + (text.total_digits(values) if format == "tsv" else 2 * len(rows))
        lines = (
            text.join(
                kmers.to_text(rows[run, :-1], k),
                b"\t",
                values[run] if format == "tsv" else ufx.side_letters(values[run]),
                b"\n",
            ).data
            for run in slices(len(rows), 1 << 15)
        )
        write_in_order(team, output, lines, size)


def _write_histogram(solids: Solids, path: PathLike) -> None:
    content = b""
    if solids.team.rank == 0 and format_of(path) in histogram.PLOT_FORMATS:
        content = histogram.Histogram.over(solids.histogram).as_plot(solids.k, solids.min_count, format_of(path))
    elif solids.team.rank == 0:
        content = histogram.Histogram.over(solids.histogram).as_tsv()
    write_in_order(solids.team, path, [content])
