"""`contigo partition`: the connected components of the reads (Flick, Jain, Pan and Aluru, SC15).

All reads with a k-mer are connected if each is connected to one of them. So each k-mer's owner turns it into
edges, and drops those that its other edges imply. Sorting then labels the components across the ranks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...dht.local.native import Array
from ...dht.rma.mpi import MPI
from ...dht.rma.numbering import Numbering
from ...dht.run.job import Report, running
from ...dht.run.memory import Budget
from ...dht.store.paths import PathLike, check_parquet_name, format_of
from ...errors import InputError, UsageError
from ...kmer.counting.sharing import SharedKmers
from ...kmer.options import DEFAULT_K, SizeOptions, check_range, checked_options
from ...kmer.reads.pipes import rereadable
from ...kmer.reads.reader import Reader
from ...kmer.reads.sources import Piece, open_sources
from ..backends.components import components_in_order
from .forest import Forest
from .labels import Components
from .read_bins import ReadBins

_BYTES_PER_VERTEX = 80  # of a forest, while it grows
_BYTES_PER_TUPLE = 180  # of a read or an edge, while they are sorted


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
    settings = checked_options("partition", PartitionOptions, options)
    if format_of(output) == "parquet":
        check_parquet_name(output)
    with running("partition", comm, settings, output) as job:
        team, sources = job.team, open_sources(job.team, inputs)
        job.protect([source.path for source in sources])
        bins = None if settings.bins is None else job.cleanup.enter_context(ReadBins(job, settings.bins, sources))
        reader = Reader(team, job.cleanup.enter_context(rereadable(team, sources, settings.tmp_dir)), 0, settings.phred)
        with team.meter.stage("scan"):
            firsts = reader.first_numbers()
        reads = Numbering.even(team, reader.reads)
        edges = _edges(reader, firsts, reads, settings)
        with team.meter.stage("components"):
            components = Components(reads, components_in_order(reads, edges))
        job.results |= {
            "k": settings.k or DEFAULT_K,
            "reads": reader.reads,
            "bases": reader.bases,
            **components.summary(),
        }
        with team.meter.stage("write"):
            if bins:
                two_files = settings.paired and len(sources) > 1
                job.results["bins"] = bins.fill(reader, components, settings.bin_count, two_files)
            components.write(output)
            if bins:
                bins.publish()
    return job.report


def _edges(reader: Reader, firsts: dict[Piece, int], reads: Numbering, settings: PartitionOptions) -> Array:
    """Collective: edges between reads. Each rank keeps no more of those it finds than connect the same reads."""
    team, forest = reader.team, Forest()
    budget = Budget(team, settings.max_memory)
    budget.foresee(_BYTES_PER_TUPLE * len(reads), 1, "sorting the reads")
    with team.meter.stage("scan"):
        if settings.paired:
            forest.add(_mates(reader, firsts, reads))
        shared = SharedKmers(reader, firsts, settings.k or DEFAULT_K, budget.spare() // 2, settings.tmp_dir)
    with team.meter.stage("edges"):
        for pairs, share in shared.pairs(settings.min_count, settings.max_count):
            forest.add(pairs)
            budget.foresee(_BYTES_PER_VERTEX * len(forest), 1, "the edges found so far")
            team.meter.count("edges found", len(pairs))
            team.meter.advance(share, 1)
            team.poll()
        edges = forest.edges()
    budget.foresee(_BYTES_PER_TUPLE * (len(reads) + len(edges)), 1, "sorting the reads and their edges")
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
