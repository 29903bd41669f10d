"""Scattered ranges of a window, described to MPI so that one operation serves all those of a rank."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..local.native import Array
from ..local.routing import offsets_of
from .mpi import MPI

Target = tuple[int, int, MPI.Datatype]  # as MPI takes it: a displacement, a count and a datatype


@dataclass(frozen=True)
class Spans:
    """Span i is `sizes[i]` bytes at `offsets[i]` of rank `ranks[i]`. None is empty, and a rank's lie together."""

    ranks: Array
    offsets: Array
    sizes: Array

    @classmethod
    def of_words(cls, ranks: Array, offsets: Array) -> "Spans":
        return cls(ranks, offsets, np.full(len(ranks), 8))

    def __len__(self) -> int:
        return len(self.ranks)

    def only(self, chosen: Array) -> "Spans":
        return Spans(self.ranks[chosen], self.offsets[chosen], self.sizes[chosen])

    def targets(self, unit: MPI.Datatype, limit: int) -> Iterator[tuple[int, slice, Target]]:
        """The operations that cover the spans, each of at most about `limit` bytes.

        For each: its rank, its bytes in a buffer that has all spans end to end, and its target.
        """
        if len(self) == 1:  # a single key: spare it the array arithmetic
            yield from _contiguous(int(self.ranks[0]), int(self.offsets[0]), 0, int(self.sizes[0]), unit, limit)
        elif len(self):
            yield from self._joined()._indexed(unit, limit)

    def _joined(self) -> "Spans":
        """The same bytes, with spans that touch made one."""
        follows_on = np.zeros(len(self), bool)
        follows_on[1:] = self.offsets[1:] == self.offsets[:-1] + self.sizes[:-1]
        follows_on[1:] &= self.ranks[1:] == self.ranks[:-1]
        firsts = np.flatnonzero(~follows_on)
        return Spans(self.ranks[firsts], self.offsets[firsts], np.add.reduceat(self.sizes, firsts))

    def _indexed(self, unit: MPI.Datatype, limit: int) -> Iterator[tuple[int, slice, Target]]:
        starts = offsets_of(self.sizes)
        for first, stop in pairwise(self._cuts(starts, limit)):
            rank = int(self.ranks[first])
            part = slice(int(starts[first]), int(starts[stop]))
            if stop - first == 1:
                yield from _contiguous(rank, int(self.offsets[first]), part.start, part.stop, unit, limit)
                continue
            lengths = self.sizes[first:stop] // unit.size
            datatype = unit.Create_hindexed(lengths.tolist(), self.offsets[first:stop].tolist()).Commit()
            yield rank, part, (0, 1, datatype)
            datatype.Free()  # MPI keeps it for as long as the operation needs it

    def _cuts(self, starts: Array, limit: int) -> list[int]:
        """Where an operation ends: at a new rank, at half the limit, and on both sides of a span longer than that."""
        half = max(1, limit // 2)
        shares = starts[:-1] // half
        cut = self.ranks[1:] != self.ranks[:-1]
        cut |= shares[1:] != shares[:-1]
        cut |= self.sizes[1:] > half
        return [0, *(np.flatnonzero(cut) + 1).tolist(), len(self)]


def _contiguous(
    rank: int, offset: int, start: int, stop: int, unit: MPI.Datatype, limit: int
) -> Iterator[tuple[int, slice, Target]]:
    """Bytes `start` to `stop` of the buffer, as one span from `offset` on."""
    width = unit.size
    step = max(width, limit - limit % width)
    for first in range(start, stop, step):
        size = min(step, stop - first)
        yield rank, slice(first, first + size), (offset + first - start, size // width, unit)
