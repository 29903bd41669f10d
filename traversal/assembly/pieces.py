"""Cuts sequences into pieces by minimizer, and turns the pieces that one rank owns into fragments.

Equal k-mers have equal minimizers. So a contig's piece whose minimizer occurs nowhere else shares no k-mer, and is a
fragment as it stands. That is nearly all of a genome, and only the rest is tallied k-mer by k-mer.
"""

import numpy as np

from ...dht.local.native import Array, kernels
from ...dht.local.routing import Ragged, Route
from ...dht.rma.sort import number_groups
from ...kmer import kmers
from ..chains.building import Nodes
from ..chains.fragments import DEPTH, SIDE_BITS, Fragments
from .parcels import Parcel

# pieces.c explains them. A read's piece has the depth 0.
PIECE = np.dtype([("minimizer", np.uint64), ("length", np.int32), ("depth", np.uint32), ("is_tied", bool)], align=True)

_KMERS_PER_BIN = 1 << 13  # their table fits the second-level cache
_LETTER_OF_CODE = b"ACGT".ljust(256, b"N")


def cut(sequences: Parcel, k: int) -> Parcel:
    """The pieces of reads, or of sequences whose rows are those of pieces and so have a depth."""
    codes = sequences.codes()
    starts = np.empty(len(codes), np.int64)
    lengths = np.empty(len(codes), np.int32)
    minimizers = np.empty(len(codes), np.uint64)
    is_tied = np.empty(len(codes), bool)
    count = kernels.cut_pieces(codes, len(codes), k, starts, lengths, minimizers, is_tied)
    rows = np.zeros(count, PIECE)
    rows["minimizer"] = minimizers[:count]
    rows["length"] = lengths[:count]
    rows["is_tied"] = is_tied[:count]
    if sequences.rows.dtype == PIECE:
        origins = sequences.offsets().searchsorted(starts[:count] // 2, side="right") - 1
        rows["depth"] = sequences.rows["depth"][origins]
    return Parcel.pack(rows, codes, starts[:count])


class Tally:
    """Works in arrays that it uses again, and doubles when it must."""

    def __init__(self, k: int, min_count: int, read_depth: int) -> None:
        self._k = k
        self._min_count = min_count
        self._read_depth = read_depth
        self._allocate(2 * _KMERS_PER_BIN)

    def fragments(self, pieces: Parcel) -> Fragments:
        """The solid k-mers of pieces, among which must be all that have the same minimizers."""
        groups, _ = number_groups(pieces.column("minimizer"))
        is_alone = (np.bincount(groups)[groups] == 1) & ~pieces.rows["is_tied"] & (pieces.rows["depth"] > 0)
        parts = [_as_fragments(pieces.take(np.flatnonzero(is_alone)), self._k)]

        shared = np.flatnonzero(~is_alone)
        lengths = pieces.rows["length"][shared]
        bin_count = int((lengths - (self._k + 1)).sum()) // _KMERS_PER_BIN + 1
        route = Route(groups[shared] % bin_count, bin_count)
        offsets = route.arrange(pieces.offsets()[shared])
        depths = route.arrange(pieces.rows["depth"][shared])
        lengths = route.arrange(lengths)
        for _, run in route.groups():
            nodes = self._nodes_of_bin(pieces.data, offsets[run], lengths[run], depths[run])
            parts.append(nodes.as_fragments(self._k, merge=True))
        return Fragments.concatenate(self._k, parts)

    def _allocate(self, capacity: int) -> None:
        self._capacity = capacity
        self._rows = np.empty((capacity, kmers.words_for(self._k) + kernels.PIECE_TALLY_WORDS), np.uint64)
        self._nodes = Nodes(kmers.empty(capacity, self._k), np.empty(capacity, np.uint32), np.empty(capacity, np.uint8))

    def _nodes_of_bin(self, packed: Array, offsets: Array, lengths: Array, depths: Array) -> Nodes:
        """They are valid until the next call."""
        while True:
            rules = (self._k, self._min_count, self._read_depth, self._capacity)
            index = np.zeros(2 * self._capacity, np.uint32)
            solid, counts, masks = self._nodes
            count = kernels.tally_pieces(
                rules, packed, offsets, lengths, depths, len(lengths), index, self._rows, solid, counts, masks
            )
            if count >= 0:
                return Nodes(solid[:count], counts[:count], masks[:count])
            self._allocate(2 * self._capacity)


def _as_fragments(pieces: Parcel, k: int) -> Fragments:
    """One fragment for each piece. The codes on its two sides are its ways."""
    codes = pieces.codes()
    befores = 2 * pieces.offsets()[:-1] + 1
    lengths = pieces.rows["length"] - 2
    letters = np.frombuffer(codes.tobytes().translate(_LETTER_OF_CODE), np.uint8)

    before = codes[befores]
    after = codes[befores + lengths + 1]
    left_ways = np.where(before & kernels.CODE_BREAK, 0, 1 << (~before & 3))
    right_ways = np.where(after & kernels.CODE_BREAK, 0, 1 << (after & 3))
    masks = (left_ways << SIDE_BITS | right_ways).astype(np.uint8)

    depths = np.empty(len(pieces), DEPTH)
    depths["sum"] = pieces.rows["depth"].astype(np.int64) * (lengths - k + 1)
    depths["least"] = pieces.rows["depth"]
    depths["greatest"] = pieces.rows["depth"]
    return Fragments(k, Ragged.gathered(letters, befores + 1, lengths), depths, masks, np.zeros(len(pieces), bool))
