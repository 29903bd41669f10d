"""`contigo partition`: the connected components of the reads (Flick, Jain, Pan and Aluru, SC15).

All reads with a k-mer are connected if each is connected to one of them. So each k-mer's owner turns it into
edges, and drops those that its other edges imply. Sorting then labels the components across the ranks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ...dht.local.native import Array
from ...dht.rma.mpi import MPI
from ...dht.rma.numbering import Numbering
from ...dht.run.job import Job, Report, checking, running
from ...dht.run.memory import Budget, show_size
from ...dht.store.paths import PathLike, check_parquet_name, format_of
from ...errors import ContigoError
from ...kmer.counting.sharing import SharedKmers
from ...kmer.options import DEFAULT_K, SizeOptions, check_range, checked_options
from ...kmer.reads.pipes import rereadable
from ...kmer.reads.reader import Reader
from ...kmer.reads.sources import open_sources
from ..backends.components import components_in_order
from .census import Census, take_census
from .forest import Forest
from .labels import Components
from .mates import check_file_count, mate_edges
from .read_bins import ReadBins

_MOST_BINS = 10_000  # their names have four digits

# Peak memory, as measured.
_BYTES_PER_VERTEX = 80  # of a forest, while it grows
_BYTES_PER_TUPLE = 180  # of a read or an edge, while they are sorted
_COPIES_OF_A_READ = 7  # of the text of one that is held whole
_SHORT_READ = 1 << 20  # up to this many bases, a read fits the working memory that every rank has


@dataclass(frozen=True, kw_only=True)
class PartitionOptions(SizeOptions):
    min_count: int | None = 1
    max_count: int | None = None
    paired: bool = False
    bins: PathLike | None = None
    bin_count: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("min-count", self.min_count, 1)
        check_range("max-count", self.max_count, self.min_count or 1)
        check_range("bin-count", self.bin_count, 1, _MOST_BINS)


def partition(
    inputs: PathLike | Sequence[PathLike], output: PathLike, *, comm: MPI.Intracomm | None = None, **options: Any
) -> Report:
    """Collective: write each read's label, as TSV or to a `.parquet` file. Returns the report."""
    with checking(comm):
        settings = checked_options("partition", PartitionOptions, options)
        if format_of(output) == "parquet":
            check_parquet_name(output)
    with running("partition", comm, settings, output) as job:
        team = job.team
        k = int(settings.k or DEFAULT_K)
        reader, bins = _open(job, inputs, settings)
        with team.meter.stage("scan"):
            census = take_census(reader, k)
        reads = Numbering.even(team, reader.reads)
        edges = _edges(reader, census, reads, k, settings)
        with team.meter.stage("components"):
            components = Components(reads, components_in_order(reads, edges))
        job.results |= {"k": k, "reads": reader.reads, "bases": reader.bases, **components.summary()}
        with team.meter.stage("write"):
            if bins:
                two_files = settings.paired and len(reader.sources) > 1
                job.results["bins"] = bins.fill(reader, components, settings.bin_count, two_files)
            components.write(output)
            if bins:
                bins.publish()
    return job.report


def _open(
    job: Job, inputs: PathLike | Sequence[PathLike], settings: PartitionOptions
) -> tuple[Reader, ReadBins | None]:
    """Collective: refuse at once what cannot be read or written, and save any pipe, which is read several times."""
    sources = open_sources(job.team, inputs)
    job.protect([source.path for source in sources])
    if settings.paired:
        check_file_count(sources)
    bins = None
    if settings.bins is not None:
        bins = job.cleanup.enter_context(ReadBins(job, settings.bins, sources))
    sources = job.cleanup.enter_context(rereadable(job.team, sources, settings.tmp_dir))
    return Reader(job.team, sources, 0, settings.phred), bins


def _edges(reader: Reader, census: Census, reads: Numbering, k: int, settings: PartitionOptions) -> Array:
    """Collective: edges between reads. Each rank keeps no more of those it finds than connect the same reads."""
    team = reader.team
    budget = Budget(team, settings.max_memory)
    budget.foresee(_BYTES_PER_TUPLE * len(reads), 1, "sorting the reads")
    if settings.paired or settings.bins is not None:
        _check_room_for_whole_reads(reader, census.longest, budget)
    forest = Forest()
    with team.meter.stage("scan"):
        if settings.paired:
            forest.add(mate_edges(reader, reads))
        shared = SharedKmers(reader, census.firsts, k, budget, settings.tmp_dir)
    with team.meter.stage("edges"):
        for pairs, share in shared.pairs(settings.min_count or 1, settings.max_count):
            forest.add(pairs)
            budget.foresee(_BYTES_PER_VERTEX * len(forest), 1, "the edges found so far")
            team.meter.count("edges found", len(pairs))
            team.meter.advance(share, 1)
            team.poll()
        edges = forest.edges()
    budget.foresee(_BYTES_PER_TUPLE * (len(reads) + len(edges)), 1, "sorting the reads and their edges")
    return edges


def _check_room_for_whole_reads(reader: Reader, longest: int, budget: Budget) -> None:
    text_bytes = 2 * longest if reader.has_qualities else longest
    needed = _COPIES_OF_A_READ * text_bytes
    if longest > _SHORT_READ and needed > budget.spare():
        raise ContigoError(
            f"--bins and --paired hold each read whole, and one of about {longest:,} bases needs {show_size(needed)} "
            f"on its rank, which has {show_size(max(budget.spare(), 0))} to spare: raise --max-memory"
        )
