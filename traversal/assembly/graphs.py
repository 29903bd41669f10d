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
from ...dht.local.routing import Ragged, Route, slices_by_size
from ...dht.run.memory import Budget
from ...kmer import kmers
from ...kmer.counting.bins import BinCounter
from ...kmer.counting.histogram import Histogram
from ..backends.lists import Backend
from ..chains.building import Nodes, read_nodes
from ..chains.compaction import compact, merge_locally
from ..chains.fragments import Fragments
from .parcels import Parcel, Shelves, Storage, coalesced
from .reads import Reads

_ONE_READ = 16  # as a depth
_MOST_COVER = 4  # reads for each one that holds a k-mer. Near the read length the true factor would be mostly noise.

_PIECE = np.dtype([("length", np.int32), ("depth", np.uint32), ("bin", np.int32)])  # a read's has no depth
_KMERS_PER_BIN = 1 << 14  # their table fits the second-level cache
_BINS_PER_SHELF = 64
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
        return self._compacted(k, self._counted_nodes(counter, k))

    def later(self, k: int, drafts: Drafts, loose: Iterable[Parcel], loose_bases: int) -> Fragments:
        team = self.reads.team
        bases = team.sum(len(drafts.letters.data) + loose_bases)
        bins = bases // (team.size * _KMERS_PER_BIN) + 1  # on each rank
        sequences = chain(self._stretches(drafts, k), coalesced(loose, self.storage.step_bytes))
        shelves = Shelves(self.storage)
        for pieces, owners in team.in_step((_cut(part, k, team.size, bins) for part in sequences), _no_pieces()):
            arrived = pieces.moved(team, owners)
            for shelf, part in arrived.split(arrived.rows["bin"] // _BINS_PER_SHELF, bins // _BINS_PER_SHELF + 1):
                shelves.put(shelf, part)
        return self._compacted(k, self._tallied_nodes(shelves, k))

    def _read_depth(self, k: int) -> int:
        """The depth that one read with a k-mer stands for: others cover its bases without holding all of it."""
        length = max(self.reads.mean_length, k)
        return min(_ONE_READ * length // (length - k + 1), _ONE_READ * _MOST_COVER)

    def _counted_nodes(self, counter: BinCounter, k: int) -> Iterator[tuple[Nodes, float]]:
        for part, share in counter.counts(self.min_count, Histogram()):
            nodes = read_nodes(part, k, self.min_count)
            depths = np.minimum(nodes.counts.astype(np.int64) * self._read_depth(k), kmers.LARGEST_COUNT)
            yield nodes._replace(counts=depths.astype(np.uint32)), share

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
            rows = np.zeros(len(starts), _PIECE)
            rows["length"] = stops - starts
            rows["depth"] = _ONE_READ
            rows["depth"][: len(letters)] = np.rint(drafts.depths[run] * _ONE_READ)
            yield Parcel.pack(rows, _CODE_OF_LETTER[letters.data], starts)

    def _tallied_nodes(self, shelves: Shelves, k: int) -> Iterator[tuple[Nodes, float]]:
        tally = _Tally(k, self.min_count, self._read_depth(k))
        labels = shelves.labels()
        for done, shelf in enumerate(labels):
            pieces = shelves.whole(shelf)
            route = Route(pieces.rows["bin"] % _BINS_PER_SHELF, _BINS_PER_SHELF)
            offsets = route.arrange(pieces.offsets()[:-1])
            lengths = route.arrange(pieces.column("length"))
            depths = route.arrange(pieces.column("depth"))
            for place, run in route.groups():
                share = (done + (place + 1) / _BINS_PER_SHELF) / len(labels)
                yield tally.nodes(pieces.data, offsets[run], lengths[run], depths[run]), share

    def _compacted(self, k: int, batches: Iterator[tuple[Nodes, float]]) -> Fragments:
        team = self.reads.team
        parts = []
        size = 0
        for nodes, share in batches:
            part = nodes.as_fragments(k, merge=True)
            parts.append(part)
            size += _BYTES_PER_FRAGMENT * len(part) + _BYTES_PER_LETTER * int(part.sizes.sum())
            self.budget.foresee(size, share, f"the graph of the {k}-mers")
            team.poll()
        fragments = Fragments.concatenate(k, parts)
        del parts
        return compact(team, merge_locally(team, fragments), self.backend)


def _no_pieces() -> tuple[Parcel, Array]:
    return Parcel.empty(_PIECE), np.empty(0, np.int32)


def _cut(sequences: Parcel, k: int, ranks: int, bins: int) -> tuple[Parcel, Array]:
    """The pieces of reads or of drafts, and their owners."""
    codes = sequences.codes()
    starts = np.empty(len(codes), np.int64)
    lengths = np.empty(len(codes), np.int32)
    hashes = np.empty(len(codes), np.uint64)
    count = kernels.cut_pieces(codes, len(codes), k, starts, lengths, hashes)
    owners, own_bins = np.divmod(hashes[:count] % np.uint64(ranks * bins), np.uint64(bins))
    rows = np.zeros(count, _PIECE)
    rows["length"] = lengths[:count]
    rows["bin"] = own_bins
    if sequences.rows.dtype == _PIECE:
        origins = sequences.offsets().searchsorted(starts[:count] // 2, side="right") - 1
        rows["depth"] = sequences.rows["depth"][origins]
    return Parcel.pack(rows, codes, starts[:count]), owners


class _Tally:
    """Turns one bin of pieces after another into nodes, in arrays that it uses again, and doubles when it must."""

    def __init__(self, k: int, min_count: int, read_depth: int) -> None:
        self._k = k
        self._rules = (k, min_count, read_depth)
        self._allocate(2 * _KMERS_PER_BIN)

    def _allocate(self, capacity: int) -> None:
        self._capacity = capacity
        self._rows = np.empty((capacity, kmers.words_for(self._k) + kernels.PIECE_TALLY_WORDS), np.uint64)
        self._nodes = Nodes(kmers.empty(capacity, self._k), np.empty(capacity, np.uint32), np.empty(capacity, np.uint8))

    def nodes(self, packed: Array, offsets: Array, lengths: Array, depths: Array) -> Nodes:
        """They are valid until the next call."""
        while True:
            index = np.zeros(2 * self._capacity, np.uint32)
            rules = (*self._rules, self._capacity)
            out = self._nodes
            count = kernels.tally_pieces(
                rules,
                packed,
                offsets,
                lengths,
                depths,
                len(lengths),
                index,
                self._rows,
                out.kmers,
                out.counts,
                out.masks,
            )
            if count >= 0:
                return Nodes(out.kmers[:count], out.counts[:count], out.masks[:count])
            self._allocate(2 * self._capacity)
