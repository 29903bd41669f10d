"""The solid k-mers of any input: counted from reads, or taken from a saved table or from UFX files."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from enum import Enum, auto
from typing import Any

import numpy as np

from ...dht.local.native import Array
from ...dht.local.routing import records
from ...dht.local.slots import Slots
from ...dht.rma.exchange import exchange
from ...dht.run.job import Job
from ...dht.run.memory import Budget
from ...dht.store.paths import PathLike, format_of
from ...errors import InputError, UsageError
from .. import kmers
from ..counting import histogram
from ..counting.bins import BinCounter
from ..counting.bloom import BloomCounter
from ..kmers import Counts, Minimizers
from ..options import DEFAULT_K, DEFAULT_MIN_COUNT, DEFAULT_MIN_QUALITY, CountOptions
from ..reads.pipes import rereadable
from ..reads.reader import Reader
from ..reads.sources import Access, Content, Source, open_sources
from . import ufx

log = logging.getLogger(__name__)

Parts = Iterator[tuple[Counts, float]]  # each with the share of this rank's that is done

_PLACEMENT_OF = {"bins": "minimizer", "bloom": "hash"}  # where each counter leaves its k-mers
_ARROW_BYTES = 96 << 20  # PyArrow itself, and a row group
_FEW_SOLID = 0.05  # of the distinct k-mers, and
_FEW_OCCURRENCES = 0.2  # of their occurrences


class Votes(Enum):
    """Which votes the caller needs."""

    NONE = auto()
    BY_QUALITY = auto()
    ALL = auto()


class Solids:
    """Creating it is collective, and reads any reads. Then take `parts` or `placed_parts`, once."""

    def __init__(
        self,
        job: Job,
        inputs: PathLike | Sequence[PathLike],
        options: CountOptions,
        votes: Votes,
        format: str | None = None,
    ) -> None:
        self.team, self._options, self._votes = job.team, options, votes
        self.stranded, self.has_counts, self.has_qualities = format == "cs267", True, False
        self.histogram, self._solid = histogram.empty(), 0
        self.totals: dict[str, int] = {}  # reads, bases and k-mers, where they are known
        self.min_quality = DEFAULT_MIN_QUALITY if options.min_quality is None else int(options.min_quality)
        if votes is not Votes.BY_QUALITY:
            self.min_quality = 0
        sources = open_sources(self.team, inputs)
        job.protect([source.path for source in sources])
        paths = [path for path in job.outputs if path is not None]
        arrow = any(source.access is Access.PARQUET for source in sources) or "parquet" in map(format_of, paths)
        self.budget = Budget(self.team, options.max_memory, _ARROW_BYTES * arrow)
        self.name = sources[0].name + (" and the other inputs" if len(sources) > 1 else "")
        keeps_pipes = options.counter == "bins" and format is None
        saving = nullcontext(sources) if keeps_pipes else rereadable(self.team, sources, options.tmp_dir)
        sources = job.cleanup.enter_context(saving)
        contents = {source.content for source in sources}
        self._counted = contents == {Content.READS} and format is None
        if self._counted:
            self._parts = self._count(sources)
        elif Content.TABLE in contents and format is None:
            self._parts = self._load(sources)
        else:
            self._parts = self._read_ufx(sources)

    def need_counts(self) -> None:
        if not self.has_counts:
            raise InputError(f"{self.name}: a UFX file has no counts and not all edges: only `contigs` can use it")

    def owners(self, nodes: Array) -> Array:
        return kmers.owners(nodes, self.k, self._options.placement, self.team.size)

    def parts(self) -> Parts:
        """Some rank gets each solid k-mer."""
        for part, share in self._parts:
            self._solid += len(part)
            self.team.meter.count("solid k-mers", len(part))
            self.team.meter.advance(share, 1)
            self.team.poll()
            yield part, share

    def placed_parts(self) -> Parts:
        """Collective: each rank gets the solid k-mers that it owns."""
        if self._counted and self._options.placement == _PLACEMENT_OF[self._options.counter]:
            yield from self.parts()
            return
        words = kmers.words_for(self.k)
        seen = None if self._counted else Slots.private(0, words, words)
        for part, share in self.team.in_step(self.parts(), (Counts.none(self.k), 1.0)):
            if self.team.size > 1:
                rows = exchange(self.team, records(**vars(part)), self.owners(part.kmers))
                part = Counts(**{name: np.ascontiguousarray(rows[name]) for name in vars(part)})
            if seen is not None:
                seen = self._check_distinct(seen, part.kmers)
            yield part, share

    def results(self) -> dict[str, Any]:
        """Collective, once the parts have run out."""
        solid = self.team.sum(self._solid)
        if not self.has_counts:
            return {"k": self.k, "solid_kmers": solid}
        if self._counted:
            self.histogram = self.team.allreduce(self.histogram)
        distinct, seen = int(self.histogram.sum()), self.totals["kmers"]
        weak = int((self.histogram * np.arange(len(self.histogram)))[: self.min_count].sum())
        if self.team.rank == 0 and not seen:
            log.warning("no read has %d bases in a row: there are no k-mers", self.k)
        elif self.team.rank == 0 and solid < _FEW_SOLID * distinct and seen - weak < _FEW_OCCURRENCES * seen:
            advice = "for assembled sequences or low coverage, use --min-count 1"
            log.warning(f"only {solid:,} of {distinct:,} distinct k-mers are solid: {advice}")
        return {
            "k": self.k,
            "min_count": self.min_count,
            **self.totals,
            "distinct_kmers": distinct,
            "solid_kmers": solid,
        }

    def _count(self, sources: list[Source]) -> Parts:
        team, options = self.team, self._options
        self.k = int(options.k or DEFAULT_K)
        reader = Reader(team, sources, self.min_quality, options.phred)

        def scan() -> BinCounter | BloomCounter:
            if options.counter == "bloom":
                return BloomCounter(reader, self.k, options.min_count == 1, self.budget)
            return BinCounter(reader, Minimizers.choose(self.k, team.size), self.budget.spare() // 2, options.tmp_dir)

        with team.meter.stage("scan"):
            counter = reader.run(scan)
        self.totals = {"reads": reader.reads, "bases": reader.bases, "kmers": counter.total}
        self.has_qualities = reader.has_qualities
        if options.min_count != "auto":
            self.min_count = int(options.min_count or DEFAULT_MIN_COUNT)
            return counter.counts(self.min_count, self.histogram)
        with team.meter.stage("histogram"):
            own = histogram.empty()
            for _, share in counter.counts(kmers.LARGEST_COUNT, own, again=True):
                team.meter.advance(share, 1)
                team.poll()
            self._take_valley(team.allreduce(own))
        if self.min_count == 1 and options.counter == "bloom":  # its filter has dropped what is now wanted
            with team.meter.stage("scan"):
                counter = reader.run(lambda: BloomCounter(reader, self.k, True, self.budget))
        return counter.counts(self.min_count, self.histogram)

    def _take_valley(self, counts: Array) -> None:
        self.min_count = histogram.valley(counts)
        if self.team.rank == 0:
            log.info("--min-count auto: taking %d, from the valley of the count histogram", self.min_count)

    def _load(self, sources: list[Source]) -> Parts:
        from ...dht.store.parquet import Saved
        from .parquet_counts import KIND, read_counts

        name = next(source.name for source in sources if source.content is Content.TABLE)
        if len(sources) > 1:
            raise UsageError(f"{name}: a k-mer table must be the only input")
        saved, options = Saved(sources[0].path, KIND), self._options
        details = saved.details
        self.k, self.totals, self.has_qualities = details["k"], details["totals"], details["has_qualities"]
        for count, distinct in details["histogram"]:
            self.histogram[count] = distinct
        if options.min_count == "auto":
            self._take_valley(self.histogram)
        else:
            self.min_count = int(options.min_count or max(DEFAULT_MIN_COUNT, details["min_count"]))
        if self._votes is Votes.BY_QUALITY and options.min_quality is None:
            self.min_quality = details["min_quality"]
        self._refuse_reading_options(name)
        least, quality = details["min_count"], details["min_quality"]
        if self.min_count < least:
            raise UsageError(f"{name}: it has no k-mers below count {least}: count with --min-count {self.min_count}")
        if self._votes is not Votes.NONE and self.has_qualities and self.min_quality != quality:
            raise UsageError(f"{name}: it has votes at quality {quality}: count with --min-quality {self.min_quality}")
        groups = saved.share(self.team)
        parts = read_counts(saved, groups, votes=self._votes is not Votes.NONE)
        return ((part.select(part.counts >= self.min_count), i / len(groups)) for i, part in enumerate(parts, 1))

    def _read_ufx(self, sources: list[Source]) -> Parts:
        files = [source for source in sources if source.content is Content.UFX]
        for source in sources:
            if source.content is not Content.UFX and source.size:
                raise InputError(
                    f"{source.name}: this is not a UFX or CS267 k-mer file, so it cannot be read as or with one"
                )
        self.k = self.team.from_first(lambda: ufx.k_of(files[0]) if files else DEFAULT_K)
        self.min_count, self.has_counts = 1, False
        self._refuse_reading_options(self.name)
        if self.team.rank == 0 and (self._options.min_count, self._options.min_quality) != (None, None):
            log.warning("%s: it has no counts or votes, so --min-count and --min-quality have no effect", self.name)
        return ((part, 0.0) for part in ufx.read_ufx(self.team, files, self.k, self.stranded))

    def _refuse_reading_options(self, name: str) -> None:
        if self._options.k not in (None, self.k):
            raise UsageError(f"{name}: it holds {self.k}-mers, so -k {self._options.k} cannot be honoured")
        if self._options.phred is not None:
            raise UsageError(f"{name}: it holds k-mers, not reads, so --phred cannot be honoured")

    def _check_distinct(self, seen: Slots, nodes: Array) -> Slots:
        """A k-mer that came twice would give links that are not mutual."""

        def refuse(slots: Array, met: Array, again: Array) -> None:
            raise InputError(f"{self.name}: the k-mer {kmers.to_text(again[:1], self.k)[0].decode()} is listed twice")

        while len(nodes := nodes[seen.insert(nodes, combine=refuse) :]):
            seen = seen.grown(self.team.tuning.batch_rows)
        return seen
