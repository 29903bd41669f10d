"""`contigo partition`: the connected components of the reads (Flick, Jain, Pan and Aluru, SC15).

All reads with a k-mer are connected if each is connected to the first of them. So one pass notes each
k-mer's count and first read in the table, a second turns those into edges, and sorting labels the components.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..dht import text
from ..dht.files import write_in_order
from ..dht.job import Report, running
from ..dht.memory import Budget
from ..dht.mpi import MPI
from ..dht.native import Array
from ..dht.numbering import Numbering
from ..dht.paths import PathLike, format_of
from ..dht.routing import run_starts, slices
from ..dht.table import Table
from ..errors import InputError, UsageError
from ..kmer import kmers
from ..kmer.options import DEFAULT_K, SizeOptions, check_range
from ..kmer.pipes import rereadable
from ..kmer.reader import Reader
from ..kmer.sources import Piece, open_sources
from .components import components_in_order
from .read_bins import ReadBins

_BYTES_PER_EDGE = 200  # while they are sorted
_NUMBER_BITS = 44  # of a read's number, beside its place in a batch


@dataclass(frozen=True, kw_only=True)
class PartitionOptions(SizeOptions):
    min_count: int = 1
    max_count: int | None = None
    paired: bool = False
    bins: PathLike | None = None
    bin_count: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("min-count", self.min_count, 1)
        check_range("max-count", self.max_count, self.min_count)
        check_range("bin-count", self.bin_count, 1, 10_000)


def partition(
    inputs: PathLike | Sequence[PathLike], output: PathLike, *, comm: MPI.Intracomm | None = None, **options: Any
) -> Report:
    """Collective: write each read's label, as TSV or to a `.parquet` file. Returns the report."""
    settings = PartitionOptions(**options)
    if os.fspath(output).lower().endswith(".parquet.gz"):
        raise UsageError(f"{os.fspath(output)}: the name must end in .parquet, .tsv or .tsv.gz")
    with running("partition", comm, settings, output) as job:
        team, sources = job.team, open_sources(job.team, inputs)
        job.protect([source.path for source in sources])
        bins = None if settings.bins is None else job.cleanup.enter_context(ReadBins(job, settings.bins, sources))
        reader = Reader(team, job.cleanup.enter_context(rereadable(team, sources, settings.tmp_dir)), 0, settings.phred)
        with team.meter.stage("scan"):
            firsts = reader.first_numbers()
            reads = Numbering.even(team, reader.reads)
            edges = [_mates(reader, firsts, reads)] if settings.paired else []
        edges += _shared_kmers(reader, firsts, settings)
        with team.meter.stage("components"):
            labels = components_in_order(reads, np.concatenate([np.empty((0, 2), np.int64), *edges]))
            sizes = _sizes(reads, labels)
        job.results |= {
            "k": settings.k or DEFAULT_K,
            "reads": reader.reads,
            "bases": reader.bases,
            **_summary(reads, sizes),
        }
        with team.meter.stage("write"):
            if bins:
                two_files = settings.paired and len(sources) > 1
                job.results["bins"] = bins.fill(reader, firsts, reads, labels, sizes, settings.bin_count, two_files)
            _write_labels(reads, labels, output)
            if bins:
                bins.publish()
    return job.report


def _shared_kmers(reader: Reader, firsts: dict[Piece, int], settings: PartitionOptions) -> list[Array]:
    team, k = reader.team, settings.k or DEFAULT_K
    words, budget = kmers.words_for(k), Budget(team, settings.max_memory)

    def occurrences() -> Iterator[tuple[Array, Array, int]]:
        for batch in reader.records(in_step=True):
            nodes, positions = kmers.from_codes(batch.codes, k)
            yield kmers.canonical(nodes, k)[0], batch.locate(positions)[0], firsts[batch.piece] + batch.first

    def combine(stored: Array, slots: Array, arriving: Array) -> None:
        np.minimum.at(stored[:, -2], slots, arriving[:, -2])
        np.add.at(stored[:, -1], slots, arriving[:, -1])

    table, edges, held = Table(team, words, words + 2), [], 0
    with team.meter.stage("table"):
        for keys, reads, first in occurrences():
            budget.foresee(5 * 8 * (words + 2) * (table.slots.size + len(keys)), 1, "the table of all k-mers")
            rows = np.column_stack([keys, (first + reads).view(np.uint64), np.ones(len(keys), np.uint64)])
            table.insert([rows], combine=combine)
    with team.meter.stage("edges"):
        for keys, reads, first in occurrences():
            earliest, counts = table.find_together(keys).view(np.int64).T
            used = (
                (earliest != first + reads)
                & (counts >= settings.min_count)
                & (counts <= (settings.max_count or counts))
            )
            pairs = (reads << _NUMBER_BITS | earliest)[used]
            pairs = np.sort(pairs[run_starts(pairs)])
            pairs = pairs[run_starts(pairs)].view(np.uint64)
            edges.append(np.column_stack(np.divmod(pairs, 1 << _NUMBER_BITS)).view(np.int64) + np.array([first, 0]))
            budget.foresee(_BYTES_PER_EDGE * (held := held + len(pairs)), 1, "the edges between the reads")
    table.free()
    return edges


def _mates(reader: Reader, firsts: dict[Piece, int], reads: Numbering) -> Array:
    """Edges between mates: neighbours in a single file, or else the same places in files 1 and 2, 3 and 4..."""
    sources, own = reader.sources, reads.nodes
    if len(sources) == 1:
        if reader.reads % 2:
            raise InputError(f"{sources[0].name}: --paired: an interleaved file cannot have {reader.reads:,} reads")
        return np.column_stack([own, own - 1])[own % 2 == 1]
    if len(sources) % 2:
        raise UsageError("--paired takes one interleaved file, or files two by two")
    starts = np.full(len(sources) + 1, reader.reads)
    for piece, first in firsts.items():
        starts[: piece.index + 1] = np.minimum(starts[: piece.index + 1], first)
    counts = np.diff(starts)
    for i in range(0, len(sources), 2):
        if counts[i] != counts[i + 1]:
            raise InputError(
                f"{sources[i].name}: --paired: {counts[i]:,} reads, but {counts[i + 1]:,} in {sources[i + 1].name}"
            )
    files = starts[1:].searchsorted(own, side="right")
    return np.column_stack([own, own - counts[files]])[files % 2 == 1]


def _sizes(reads: Numbering, labels: Array) -> Array:
    """For each of this rank's reads, the size of the component that it labels, or 0."""
    tallies = np.column_stack(np.unique(labels, return_counts=True))
    tallies, sizes = reads.send(tallies, tallies[:, 0]), np.zeros(len(reads), np.int64)
    np.add.at(sizes, tallies[:, 0] - reads.first, tallies[:, 1])
    return sizes


def _summary(reads: Numbering, sizes: Array) -> dict[str, Any]:
    by_digits = reads.team.allreduce(np.diff(np.sort(sizes).searchsorted([1, 2, *10 ** np.arange(1, 14)])))
    names = ["1", "2-9", *(f"{10**power}-{10 ** (power + 1) - 1}" for power in range(1, 13))]
    return {
        "components": int(by_digits.sum()),
        "largest_component": max(reads.team.allgather(int(sizes.max(initial=0)))),
        "components_by_size": {name: count for name, count in zip(names, by_digits.tolist(), strict=True) if count},
    }


def _write_labels(reads: Numbering, labels: Array, output: PathLike) -> None:
    team, numbers = reads.team, reads.nodes
    runs = slices(len(labels), team.tuning.batch_rows)
    if format_of(output) != "parquet":
        lines = (text.join(numbers[run], b"\t", labels[run], b"\n").data for run in runs)
        write_in_order(team, output, lines, text.total_digits(numbers) + text.total_digits(labels) + 2 * len(labels))
        return
    import pyarrow as pa

    from ..dht.arrow import to_arrow
    from ..dht.parquet import write_parquet

    schema = pa.schema([("read", pa.int64()), ("label", pa.int64())])
    groups = ((0, pa.Table.from_arrays([to_arrow(numbers[run]), to_arrow(labels[run])], schema=schema)) for run in runs)
    write_parquet(
        team, output, schema, groups, lambda: {"kind": "partition"}, compression="zstd", use_dictionary=["label"]
    )
