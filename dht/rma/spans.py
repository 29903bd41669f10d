"""Scattered ranges of a window, described to MPI so that one operation serves all those of a rank."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..local.native import Array
from ..local.routing import offsets_of
from .mpi import MPI


class Operation(NamedTuple):
    rank: int
    part: slice  # its bytes in a buffer that has all the spans end to end
    unit: MPI.Datatype
    target: tuple[int, int, MPI.Datatype]  # a displacement, a count and a datatype


class Span(NamedTuple):
    """One span of whole words. It spares a call on a single key the array arithmetic of `Spans`."""

    rank: int
    offset: int
    size: int

    def only(self, chosen: Array) -> "Span":
        return self

    def operations(self, limit: int) -> Iterator[Operation]:
        return _contiguous(self.rank, self.offset, slice(0, self.size), MPI.INT64_T, limit)


class Spans:
    """Span i is `sizes[i]` bytes at `offsets[i]` of rank `ranks[i]`. None is empty, and a rank's lie together.

    They consist of whole units. MPI copies scattered spans unit by unit, so words are much faster than bytes.
    """

    def __init__(self, ranks: Array, offsets: Array, sizes: Array, unit: MPI.Datatype = MPI.INT64_T) -> None:
        self.ranks = ranks
        self.offsets = offsets
        self.sizes = sizes
        self.unit = unit

    @classmethod
    def of_words(cls, ranks: Array, offsets: Array) -> "Spans":
        return cls(ranks, offsets, np.full(len(ranks), 8))

    def __len__(self) -> int:
        return len(self.ranks)

    def only(self, chosen: Array) -> "Spans":
        """Those that a mask, or a list of rising indices, chooses."""
        if chosen.dtype != bool and len(chosen) == len(self):
            return self
        return Spans(self.ranks[chosen], self.offsets[chosen], self.sizes[chosen], self.unit)

    def operations(self, limit: int) -> Iterator[Operation]:
        """The operations that cover the spans, each of at most about `limit` bytes."""
        joined = self if len(self) < 2 else self._joined
        if len(joined) == 1:
            whole = slice(0, int(joined.sizes[0]))
            return _contiguous(int(joined.ranks[0]), int(joined.offsets[0]), whole, self.unit, limit)
        return joined._indexed(limit) if len(joined) else iter(())

    @cached_property
    def _joined(self) -> "Spans":
        """The same bytes, with spans that touch made one."""
        is_first = np.ones(len(self), bool)
        is_first[1:] = self.offsets[1:] != self.offsets[:-1] + self.sizes[:-1]
        is_first[1:] |= self.ranks[1:] != self.ranks[:-1]
        (firsts,) = is_first.nonzero()
        return Spans(self.ranks[firsts], self.offsets[firsts], np.add.reduceat(self.sizes, firsts), self.unit)

    def _indexed(self, limit: int) -> Iterator[Operation]:
        unit = self.unit
        starts = offsets_of(self.sizes)
        for first, stop in pairwise(self._cuts(starts, limit)):
            rank = int(self.ranks[first])
            part = slice(int(starts[first]), int(starts[stop]))
            if stop - first == 1:
                yield from _contiguous(rank, int(self.offsets[first]), part, unit, limit)
                continue
            lengths = self.sizes[first:stop] // unit.size
            datatype = unit.Create_hindexed(lengths.tolist(), self.offsets[first:stop].tolist()).Commit()
            yield Operation(rank, part, unit, (0, 1, datatype))
            datatype.Free()  # MPI keeps it for as long as the operation needs it

    def _cuts(self, starts: Array, limit: int) -> list[int]:
        """Where an operation ends: at a new rank, at half the limit, and on both sides of a span longer than that."""
        half = max(1, limit // 2)
        shares = starts[:-1] // half
        cut = self.ranks[1:] != self.ranks[:-1]
        cut |= shares[1:] != shares[:-1]
        cut |= self.sizes[1:] > half
        return [0, *(np.flatnonzero(cut) + 1).tolist(), len(self)]


def _contiguous(rank: int, offset: int, part: slice, unit: MPI.Datatype, limit: int) -> Iterator[Operation]:
    """A part of the buffer, as one span from `offset` on."""
    width = unit.size
    step = max(width, limit - limit % width)
    for first in range(part.start, part.stop, step):
        size = min(step, part.stop - first)
        yield Operation(rank, slice(first, first + size), unit, (offset + first - part.start, size // width, unit))
