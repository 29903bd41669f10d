"""The `bins` counter: one pass cuts the reads into super-k-mers, and each owner counts them bin by bin."""

import os
import tempfile
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np

from ...dht.local.native import Array, address, ffi, kernels, large_pages
from ...dht.rma.exchange import Aggregator
from ...dht.rma.stacks import SLACK
from ...dht.rma.team import Team
from ...dht.store.paths import PathLike
from ...errors import ContigoError
from .. import kmers
from ..kmers import Counts, Minimizers
from ..reads.reader import Reader
from .histogram import HIGH_COUNT, Histogram

_BUCKETS: int = kernels.BUCKETS
_BUCKETS_PER_GROUP = 32  # a group's chunks share slabs, which are freed as counting passes the group
_SLAB_CHUNKS = 64
_SLACK = 2 * SLACK  # the counter loads the longest record's worth from any record


class Buckets:
    """The super-k-mers that this rank owns, in chunks by bucket. Past `memory` bytes they go to a file."""

    def __init__(self, team: Team, k: int, memory: int, tmp_dir: PathLike | None) -> None:
        self._team, self._k, self._memory, self._tmp_dir = team, k, memory, tmp_dir
        self._chunk_bytes = max(team.tuning.chunk_bytes, kernels.LONGEST_RECORD + _SLACK)
        self._chunks: list[list[Array]] = [[] for _ in range(_BUCKETS)]  # the last one is being filled
        self._spare: list[list[Array]] = [[] for _ in range(_BUCKETS // _BUCKETS_PER_GROUP)]
        self._cursors, self._limits = np.zeros(_BUCKETS, np.int64), np.zeros(_BUCKETS, np.int64)
        self._resident = 0
        self._file: IO[bytes] | None = None
        self._spilled: list[list[tuple[int, int]]] = [[] for _ in range(_BUCKETS)]  # offset and size

    def file(self, frame: Array) -> None:
        """Append each record of a frame to its bucket."""
        self._team.meter.count("super-k-mer bytes", len(frame))
        while len(frame := frame[kernels.file_records(frame, len(frame), self._k, self._cursors, self._limits) :]):
            self._new_chunk(int(frame[0]))

    def each(
        self, kernel: Callable[..., int], *arguments: object, keep: bool = False
    ) -> Iterator[tuple[object, int, float]]:
        """Run a kernel on each bucket. Yields the counter that holds its results, their number, and the share done."""
        counter = _owned(kernels.counter_new(self._k), kernels.counter_free)
        for bucket in range(_BUCKETS):
            if chunks := self._take(bucket, keep):
                places = np.array([[address(chunk) for chunk in chunks], [len(chunk) for chunk in chunks]])
                if (results := kernel(counter, *places, len(chunks), *arguments)) < 0:
                    raise MemoryError
                yield counter, results, (bucket + 1) / _BUCKETS

    def _take(self, bucket: int, keep: bool) -> list[Array]:
        """A bucket's records, as arrays that can be read a little past their ends."""
        self._close_chunk(bucket)
        chunks = list(self._chunks[bucket])
        if self._file is not None and self._spilled[bucket]:
            size = sum(size for _, size in self._spilled[bucket])
            loaded, at = np.empty(size + _SLACK, np.uint8), 0
            for offset, length in self._spilled[bucket]:
                self._file.seek(offset)
                at += self._file.readinto(loaded[at : at + length].data)  # type: ignore[attr-defined]
            chunks.append(loaded[:size])
        if not keep:
            self._chunks[bucket], self._spare[bucket // _BUCKETS_PER_GROUP] = [], []
            if bucket == _BUCKETS - 1 and self._file is not None:
                self._file.close()
        return chunks

    def _close_chunk(self, bucket: int) -> None:
        if self._limits[bucket]:
            chunk = self._chunks[bucket][-1]
            self._chunks[bucket][-1] = chunk[: self._cursors[bucket] - address(chunk)]
            self._cursors[bucket] = self._limits[bucket] = 0

    def _new_chunk(self, bucket: int) -> None:
        self._close_chunk(bucket)
        spare = self._spare[bucket // _BUCKETS_PER_GROUP]
        if not spare and self._resident >= self._memory:
            self._spill()
        if not spare:
            slab = large_pages(_SLAB_CHUNKS * self._chunk_bytes).reshape(_SLAB_CHUNKS, -1)
            self._resident += slab.nbytes
            spare.extend(slab[::-1])
        self._chunks[bucket].append(chunk := spare.pop())
        self._cursors[bucket] = start = address(chunk)
        self._limits[bucket] = start + self._chunk_bytes - _SLACK

    def _spill(self) -> None:
        """Write every chunk out, and keep the memory for the next ones."""
        try:
            if self._file is None:  # it has no name, so it goes away however the process ends
                self._file = tempfile.TemporaryFile(dir=self._tmp_dir)  # noqa: SIM115
            for bucket, chunks in enumerate(self._chunks):
                self._close_chunk(bucket)
                self._spilled[bucket].append((self._file.tell(), sum(map(len, chunks))))
                for chunk in chunks:
                    self._file.write(chunk.data)
                    slab = chunk.base
                    assert slab is not None
                    start = address(chunk) - address(slab)
                    self._spare[bucket // _BUCKETS_PER_GROUP].append(slab[start : start + self._chunk_bytes])
                self._team.meter.count("bytes spilled", self._spilled[bucket][-1][1])
                chunks.clear()
            self._file.flush()
        except OSError as error:
            directory = os.fspath(self._tmp_dir or tempfile.gettempdir())
            raise ContigoError(f"{directory}: cannot spill k-mers: {error.strerror}; see --tmp-dir") from error


class Scan:
    """Collective: cuts streams of codes into super-k-mers, and sends those to their owners' buckets."""

    def __init__(self, team: Team, minimizers: Minimizers, buckets: Buckets) -> None:
        self._team = team
        self._scanner = _owned(kernels.scanner_new(minimizers.scheme, team.size), kernels.scanner_free)
        self._stores = Aggregator(team, buckets.file)

    def add(self, codes: Array, first_read: int | None = None) -> None:
        """With a `first_read`, the stream is END and then whole reads, and each record has its read's number."""
        if first_read is not None:
            kernels.number_reads(self._scanner, first_read)
        self._run(kernels.scan_codes, codes, len(codes))

    def finish(self) -> list[int]:
        """Returns how many k-mers all ranks saw, and in how many unbroken stretches."""
        self._run(kernels.scan_finish)
        self._stores.finish()
        return self._team.sums(kernels.scanned_kmers(self._scanner), kernels.scanned_stretches(self._scanner))

    def _run(self, kernel: Callable[..., int], *arguments: object) -> None:
        while (full := kernel(self._scanner, *arguments, self._stores.cursors, self._stores.limits)) >= 0:
            self._stores.ship(full)


class BinCounter:
    """Creating it is collective, and reads the input. `counts` then needs no communication."""

    def __init__(self, reader: Reader, minimizers: Minimizers, memory: int, tmp_dir: PathLike | None) -> None:
        self._k, self._buckets = minimizers.k, Buckets(reader.team, minimizers.k, memory, tmp_dir)
        scan = Scan(reader.team, minimizers, self._buckets)
        for codes in reader.codes(self._k):
            scan.add(codes)
        self.total, self.stretches = scan.finish()

    def counts(
        self, min_count: int, histogram: Histogram | Array, *, again: bool = False
    ) -> Iterator[tuple[Counts, float]]:
        """This rank's solid k-mers, a bucket at a time, with the share done. Adds to `histogram`."""
        histogram = Histogram.over(histogram)
        least = min(min_count, HIGH_COUNT)  # the kernel books no high count, so it has to hand them all over
        buckets = self._buckets.each(kernels.count_bucket, least, histogram.low, HIGH_COUNT, keep=again)
        for counter, solid, share in buckets:
            part = Counts(kmers.empty(solid, self._k), np.empty(solid, np.uint32), np.empty((solid, 8), np.uint32))
            kernels.take_counts(counter, part.kmers, part.counts, part.votes)
            histogram.add_high(part.counts)
            yield (part if least == min_count else part.select(part.counts >= min_count)), share


def _owned(pointer: object, free: object) -> object:
    if not pointer:
        raise MemoryError
    return ffi.gc(pointer, free)
