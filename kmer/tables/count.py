"""`contigo count`: the k-mer table as Parquet, TSV or UFX, and the histogram of counts."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...dht.local import text
from ...dht.local.native import Array
from ...dht.local.routing import slices
from ...dht.rma.mpi import MPI
from ...dht.rma.sort import sample_sort
from ...dht.run.job import Job, Report, checking, running
from ...dht.store.files import write_in_order
from ...dht.store.paths import PathLike, check_parquet_name, format_of, is_stream
from ...errors import UsageError
from .. import kmers
from ..counting.histogram import HIGH_COUNT, PLOT_FORMATS, Histogram
from ..kmers import Counts
from ..options import CountOptions, check_choice, checked_options
from . import ufx
from .solids import Solids, Votes

_SORT_COPIES = 5  # of its rows that the sample sort holds at its peak
_LINES_PER_STEP = 1 << 15  # their text stays in cache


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
    with checking(comm):
        settings = checked_options("count", TableOptions, options)
        format = _format_of_table(output)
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


def _format_of_table(output: PathLike) -> str:
    format = format_of(output)
    if not format and is_stream(output):
        return "tsv"
    if format == "parquet":
        check_parquet_name(output)
    elif format not in ("tsv", "ufx"):
        endings = ".parquet, or in .tsv or .ufx with or without .gz, .bz2, .xz or .zst"
        raise UsageError(f"{os.fspath(output)}: the name must end in {endings}")
    return format


def _parts(solids: Solids) -> Iterator[tuple[Counts, float]]:
    """Running out is collective. A table saved by an earlier release has its histogram put right on the way."""
    if not solids.histogram.is_capped(solids.totals.get("kmers", 0)) or solids.min_count > HIGH_COUNT:
        yield from solids.parts()
        return
    own = Histogram()
    for part, share in solids.parts():
        own.add_high(part.counts)
        yield part, share
    solids.histogram.high = own.of_all_ranks(solids.team).high


def _write_parquet(job: Job, solids: Solids, output: PathLike, as_text: bool) -> None:
    def details() -> dict[str, Any]:
        job.results.update(solids.results())
        return {
            "min_count": solids.min_count,
            "min_quality": solids.min_quality,
            "has_qualities": solids.has_qualities,
            "totals": solids.totals,
            "histogram": solids.histogram.pairs(),
        }

    with job.team.meter.stage("count"):
        from .parquet_counts import write_counts

        parts = (part for part, _ in _parts(solids))
        write_counts(job.team, output, solids.k, parts, as_text, details, memory=solids.budget.spare())


def _write_text(job: Job, solids: Solids, output: PathLike, format: str) -> None:
    """Sorted by k-mer, so that the bytes depend on nothing but the k-mers."""
    team = job.team
    with team.meter.stage("count"):
        parts = _rows_to_sort(solids, format)
        job.results.update(solids.results())
    with team.meter.stage("sort"):
        rows = np.concatenate(parts)
        del parts
        rows = sample_sort(team, rows, kmers.words_for(solids.k))
    with team.meter.stage("write"):
        lines = (_lines(rows[run], solids.k, format) for run in slices(len(rows), _LINES_PER_STEP))
        write_in_order(team, output, lines, _text_size(rows, solids.k, format))


def _rows_to_sort(solids: Solids, format: str) -> list[Array]:
    """A row is a k-mer's words, and then its count for TSV or its mask for UFX."""
    row_words = kmers.words_for(solids.k) + 1
    parts = [np.empty((0, row_words), np.uint64)]
    held = 0
    for part, share in _parts(solids):
        if format == "tsv":
            values = part.counts
        else:
            values = part.masks(solids.min_count)
            solids.losses.note_sides(part, values)
        parts.append(np.column_stack([part.kmers, values]))
        held += len(part)
        solids.budget.foresee(_SORT_COPIES * 8 * row_words * held, share, "sorting the solid k-mers")
    return parts


def _lines(rows: Array, k: int, format: str) -> Array:
    values = rows[:, -1].view(np.int64)
    second_column = values if format == "tsv" else ufx.side_letters(values)
    return text.join(kmers.to_text(rows[:, :-1], k), b"\t", second_column, b"\n").data


def _text_size(rows: Array, k: int, format: str) -> int:
    second_columns = text.total_digits(rows[:, -1].view(np.int64)) if format == "tsv" else len("LR") * len(rows)
    return len(rows) * (k + len("\t\n")) + second_columns


def _write_histogram(solids: Solids, path: PathLike) -> None:
    format = format_of(path)
    if solids.team.rank != 0:
        content = b""
    elif format in PLOT_FORMATS:
        content = solids.histogram.as_plot(solids.k, solids.min_count, format)
    else:
        content = solids.histogram.as_tsv()
    write_in_order(solids.team, path, [content])
