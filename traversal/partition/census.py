"""The first pass of `partition`: how many reads each piece of the input has, and how long the longest is.

No FASTA record is held whole, since one may be a chromosome. The ranks may share one, too.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ...dht.local.native import Array
from ...kmer.reads.parse import END
from ...kmer.reads.reader import Reader
from ...kmer.reads.sources import Piece


@dataclass(frozen=True)
class Census:
    firsts: dict[Piece, int]  # the number of the first read that starts in each piece
    longest: int  # in bases; a few more where ranks share the read


@dataclass
class _Lengths:
    """Of the reads in one piece. Its two ends may lie inside reads."""

    head: int | None = None  # the codes before the first END, once that has come
    longest: int = 0  # between two of them
    tail: int = 0  # after the last

    def add(self, codes: Array) -> None:
        ends = np.flatnonzero(codes == END)
        if not len(ends):
            self.tail += len(codes)
            return
        lengths = np.diff(ends, prepend=-1 - self.tail) - 1
        if self.head is None:
            self.head = int(lengths[0])
        self.longest = max(self.longest, int(lengths.max()))
        self.tail = len(codes) - 1 - int(ends[-1])


def take_census(reader: Reader, k: int) -> Census:
    """Collective. The pieces are those of `reader.own_codes(k)`."""

    def measure() -> dict[Piece, _Lengths]:
        lengths: dict[Piece, _Lengths] = defaultdict(_Lengths)
        repeated: dict[Piece, int] = {}  # codes that the piece's next batch starts with again
        for piece, codes in reader.own_codes(k):
            lengths[piece].add(codes[repeated.get(piece, 0) :])
            repeated[piece] = min(len(codes), k + 1)
        return dict(lengths)

    own = reader.run(measure)
    lengths = {piece: item for part in reader.team.allgather(own) for piece, item in part.items()}
    in_order = sorted(lengths, key=lambda piece: (piece.index, piece.start))
    return Census(reader.piece_numbers(), _longest([lengths[piece] for piece in in_order]))


def _longest(pieces: list[_Lengths]) -> int:
    longest = 0
    carried = 0  # the bases of a read that earlier pieces have left open
    for piece in pieces:
        if piece.head is not None:
            longest = max(longest, carried + piece.head, piece.longest)
            carried = 0
        carried += piece.tail
    return longest
