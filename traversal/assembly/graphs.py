"""The graph of a round. The first comes from all reads, and each later one from the drafts and the loose reads.

A k-mer's count is its *depth* here: how many reads cover its bases, in sixteenths. Unlike a count, that does not
fall as k rises, so contigs can carry it from round to round.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...dht.local.native import Array, kernels
from ...dht.local.routing import Ragged, slices_by_size
from ...dht.rma.team import Team
from ...dht.run.memory import Budget
from ...kmer import kmers
from ...kmer.counting.bins import BinCounter
from ...kmer.counting.histogram import Histogram
from ..backends.lists import Backend
from ..chains.building import read_nodes
from ..chains.compaction import compact, merge_locally
from ..chains.fragments import Fragments
from .parcels import Parcel, Shelves, Storage, coalesced
from .pieces import PIECE, Tally, cut
from .reads import Reads

_ONE_READ = 16  # as a depth
_MOST_COVER = 4  # reads for each one that holds a k-mer. Near the read length the true factor would be mostly noise.

_KMERS_PER_SHELF = 1 << 19  # the pieces of one shelf are in memory together
_COUNTER_SHARES = 2  # the first count may take as much memory as so many sets of shelves

# Peak memory of a round, as measured.
_BYTES_PER_FRAGMENT = 250
_BYTES_PER_LETTER = 8

_CODE_OF_LETTER = np.full(256, kernels.CODE_BREAK, np.uint8)
_CODE_OF_LETTER[kmers.LETTERS] = range(4)


class Drafts(NamedTuple):
    """This rank's contigs with their extensions. Outside its trusted stretch, a draft counts as one read."""

    letters: Ragged
    depths: Array  # in reads
    trusted_starts: Array
    trusted_stops: Array


def depths_of(contigs: Fragments) -> Array:
    """In reads."""
    return contigs.mean_counts / _ONE_READ


def mean_depth(team: Team, contigs: Fragments) -> float:
    """Collective: of all ranks' k-mers, in reads."""
    depths, size = team.sums(contigs.depths["sum"].sum(), contigs.sizes.sum())
    return depths / (_ONE_READ * max(size, 1))


def in_whole_reads(contigs: Fragments) -> Fragments:
    """For the output, whose KC is the sum of the k-mers' depths."""
    depths = contigs.depths.copy()
    depths["sum"] = (depths["sum"] + _ONE_READ // 2) // _ONE_READ
    return replace(contigs, depths=depths)


@dataclass(frozen=True)
class Builder:
    """Its methods are collective, and return this rank's chains."""

    reads: Reads
    storage: Storage
    budget: Budget
    backend: Backend
    min_count: int

    def first(self, k: int) -> Fragments:
        minimizers = kmers.Minimizers.choose(k, self.reads.team.size)
        counter = BinCounter(self.reads, minimizers, _COUNTER_SHARES * self.storage.memory, self.storage.tmp_dir)
        return self._compacted(k, self._counted(counter, k))

    def later(self, k: int, drafts: Drafts, loose: Iterable[Parcel], loose_bases: int) -> Fragments:
        team = self.reads.team
        bases = team.sum(len(drafts.letters.data) + loose_bases)
        shelf_count = bases // (team.size * _KMERS_PER_SHELF) + 1  # on each rank
        sequences = chain(self._stretches(drafts, k), coalesced(loose, self.storage.step_bytes))
        shelves = Shelves(self.storage)
        for pieces in team.in_step((cut(part, k) for part in sequences), Parcel.empty(PIECE)):
            arrived = pieces.moved(team, pieces.rows["minimizer"] % np.uint64(team.size))
            labels = arrived.rows["minimizer"] // np.uint64(team.size) % np.uint64(shelf_count)
            for shelf, part in arrived.split(labels, shelf_count):
                shelves.put(shelf, part)
        return self._compacted(k, self._tallied(shelves, k))

    def _read_depth(self, k: int) -> int:
        """The depth that one read with a k-mer stands for: others cover its bases without holding all of it."""
        length = max(self.reads.mean_length, k)
        return min(_ONE_READ * length // (length - k + 1), _ONE_READ * _MOST_COVER)

    def _counted(self, counter: BinCounter, k: int) -> Iterator[tuple[Fragments, float]]:
        for part, share in counter.counts(self.min_count, Histogram()):
            nodes = read_nodes(part, k, self.min_count)
            depths = np.minimum(nodes.counts.astype(np.int64) * self._read_depth(k), kmers.LARGEST_COUNT)
            yield nodes._replace(counts=depths.astype(np.uint32)).as_fragments(k, merge=True), share

    def _stretches(self, drafts: Drafts, k: int) -> Iterator[Parcel]:
        """Each draft as three sequences that overlap by k: its trusted stretch, and what lies before and after."""
        for run in slices_by_size(drafts.letters.offsets, self.storage.step_bytes):
            letters = drafts.letters.part(run)
            firsts = letters.offsets[:-1]
            lasts = letters.offsets[1:]
            trusted_starts = firsts + drafts.trusted_starts[run]
            trusted_stops = firsts + drafts.trusted_stops[run]
            starts = np.concatenate([trusted_starts, firsts, np.maximum(trusted_stops - k, firsts)])
            stops = np.concatenate([trusted_stops, np.minimum(trusted_starts + k, lasts), lasts])
            rows = np.zeros(len(starts), PIECE)
            rows["length"] = stops - starts
            rows["depth"] = _ONE_READ
            rows["depth"][: len(letters)] = np.rint(drafts.depths[run] * _ONE_READ)
            yield Parcel.pack(rows, _CODE_OF_LETTER[letters.data], starts)

    def _tallied(self, shelves: Shelves, k: int) -> Iterator[tuple[Fragments, float]]:
        tally = Tally(k, self.min_count, self._read_depth(k))
        labels = shelves.labels()
        for done, shelf in enumerate(labels, 1):
            yield tally.fragments(shelves.whole(shelf)), done / len(labels)

    def _compacted(self, k: int, batches: Iterator[tuple[Fragments, float]]) -> Fragments:
        """Each batch comes with the share done."""
        team = self.reads.team
        parts = []
        size = 0
        for part, share in batches:
            parts.append(part)
            size += _BYTES_PER_FRAGMENT * len(part) + _BYTES_PER_LETTER * int(part.sizes.sum())
            self.budget.foresee(size, share, f"the graph of the {k}-mers")
            team.poll()
        fragments = Fragments.concatenate(k, parts)
        del parts
        return compact(team, merge_locally(team, fragments), self.backend)
