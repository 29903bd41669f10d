"""The `bloom` counter: the three passes of Georganas et al. (SC14). Its memory follows the repeated k-mers.

1. HyperLogLog estimates the distinct k-mers, which sizes the Bloom filters.
2. A k-mer enters its owner's table only once the owner's filter has seen it before.
3. The k-mers in the tables are counted exactly, with their votes.

A false positive of a filter costs a slot, never a result: pass 3 finds that k-mer's count to be 1. Owners
are chosen by hash, as in the paper.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ...dht.local.native import Array, kernels
from ...dht.local.routing import take
from ...dht.local.slots import Slots, capacity_for, hash_owners
from ...dht.rma.exchange import Aggregator
from ...dht.rma.sketches import BloomFilter, HyperLogLog
from ...dht.run.memory import Budget
from .. import kmers
from ..kmers import LARGEST_COUNT, Counts
from ..reads.reader import Reader
from .histogram import Histogram

_VALUE_WORDS = 5  # tally.c gives the layout
_WHILE_GROWING = 4  # times its size: the old table, and the new one
_COUNT_FIELD = np.uint64(127)


class BloomCounter:
    """Creating it is collective, and reads the input. With `keep_singles` the filter admits everything."""

    def __init__(self, reader: Reader, k: int, keep_singles: bool, budget: Budget) -> None:
        self._reader, self._team, self._k, self._words = reader, reader.team, k, kmers.words_for(k)
        self._keep_singles, self._budget = keep_singles, budget
        sketch = HyperLogLog()
        stretches = 0
        for batch in reader.codes(k):
            stretches += _stretches_ending_in(batch, k)
            for rows in self._tallies_of(batch):
                sketch.add(rows, self._words)
        self.stretches = self._team.sum(stretches)
        sketch.merge(self._team)
        self._filter = BloomFilter(0 if keep_singles else sketch.estimate() // self._team.size)
        self._slots = Slots.private(0, self._words, self._words)  # keys alone, until their number is known
        self._send_all(self._admit)
        del self._filter
        self._make_room_for_tallies()
        self._singles = self._received = 0
        self._send_all(self._add)
        self._team.meter.count("k-mers admitted", self._slots.size)
        self.total = self._team.sum(self._received)

    def counts(
        self, min_count: int, histogram: Histogram | Array, *, again: bool = False
    ) -> Iterator[tuple[Counts, float]]:
        """This rank's solid k-mers, in parts, with the share done. Adds to `histogram`."""
        histogram = Histogram.over(histogram)
        histogram.low[1] += self._singles
        done = 0
        for rows in self._slots.export(self._team.tuning.batch_rows):
            values = rows[:, self._words :].view(np.uint32)
            histogram.add(values[:, 8])
            part = Counts(rows[:, : self._words].copy(), values[:, 8].copy(), values[:, :8].copy()).select(
                values[:, 8] >= min_count
            )
            mirrored = kmers.canonical(part.kmers, self._k)[1] == kmers.PALINDROME
            both = part.votes[mirrored].reshape(-1, 2, 4).sum(axis=1, dtype=np.int64)  # its two sides are one
            part.votes[mirrored] = np.tile(np.minimum(both, LARGEST_COUNT), 2)
            done += len(rows)
            yield part, max(done, 1) / self._slots.size
        if not again:
            del self._slots

    def _tallies(self) -> Iterator[Array]:
        for batch in self._reader.codes(self._k):
            yield from self._tallies_of(batch)

    def _tallies_of(self, batch: Array) -> Iterator[Array]:
        step = 1 << 16
        for start in range(0, len(batch) - self._k - 1, step):
            codes = batch[start : start + step + self._k + 1]
            rows = np.empty((len(codes), self._words + 1), np.uint64)
            yield rows[: kernels.tally_codes(codes, len(codes), self._k, rows)]

    def _send_all(self, consume: Callable[[Array], None]) -> None:
        stores = Aggregator(self._team, lambda frame: consume(frame.view(np.uint64).reshape(-1, self._words + 1)))
        for rows in self._tallies():
            stores.store(rows, hash_owners(rows, self._words, self._team.size))
        stores.finish()

    def _admit(self, rows: Array) -> None:
        keys = np.ascontiguousarray(rows[:, : self._words])
        if not self._keep_singles:
            keys = take(keys, np.flatnonzero(self._filter.add(keys) | (rows[:, -1] & _COUNT_FIELD > 1)))
        while len(keys := keys[self._slots.insert(keys) :]):
            self._budget.foresee(_WHILE_GROWING * self._slots.rows.nbytes, 1, "the table of repeated k-mers")
            self._slots = self._slots.grown(self._team.tuning.batch_rows)

    def _make_room_for_tallies(self) -> None:
        admitted, row_words = self._slots, self._words + _VALUE_WORDS
        size = admitted.rows.nbytes + 8 * row_words * capacity_for(admitted.size)
        self._budget.foresee(size, 1, "the table of repeated k-mers")
        self._slots = Slots.private(admitted.size, self._words, row_words)
        for keys in admitted.export(self._team.tuning.batch_rows):
            self._slots.insert(np.pad(keys, ((0, 0), (0, _VALUE_WORDS))))
            self._team.poll()

    def _add(self, rows: Array) -> None:
        found = self._slots.locate(np.ascontiguousarray(rows[:, : self._words]))
        kernels.add_tallies(rows, found, len(rows), self._k, self._slots.rows)
        self._singles += int(np.count_nonzero(found < 0))
        self._received += int((rows[:, -1] & _COUNT_FIELD).sum())


def _stretches_ending_in(codes: Array, k: int) -> int:
    """How many breaks have a k-mer right before them."""
    breaks = np.flatnonzero((codes & kernels.CODE_BREAK) != 0)
    return int(np.count_nonzero(np.diff(breaks, prepend=0) > k))
