"""Which reads share k-mers: super-k-mers go to their owners as for counting, each with its read's number."""

from collections.abc import Iterator

import numpy as np

from ...dht.local.native import Array, kernels
from ...dht.store.paths import PathLike
from ..kmers import Minimizers
from ..reads.parse import END
from ..reads.reader import Reader
from ..reads.sources import Piece
from .bins import Scan
from .buckets import Buckets

_NO_LIMIT = 2**64 - 1


class SharedKmers:
    """Creating it is collective, and reads the input. `firsts` has the number of each piece's first read."""

    def __init__(self, reader: Reader, firsts: dict[Piece, int], k: int, memory: int, tmp_dir: PathLike | None) -> None:
        self._buckets = Buckets(reader.team, k, memory, tmp_dir)
        scan = Scan(reader.team, Minimizers.choose(k, reader.team.size), self._buckets)
        for batch in reader.records():
            scan.add(np.append(np.uint8(END), batch.codes), firsts[batch.piece] + batch.first)
        scan.finish()

    def pairs(self, least: int, most: int | None) -> Iterator[tuple[Array, float]]:
        """Pairs of reads that connect the same ones as this rank's k-mers with such counts do, and the share done."""
        limits = min(least, _NO_LIMIT), min(most or _NO_LIMIT, _NO_LIMIT)
        for counter, count, share in self._buckets.each(kernels.pair_bucket, *limits):
            kernels.take_pairs(counter, pairs := np.empty((count, 2), np.int64))
            yield pairs, share
