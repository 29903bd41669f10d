"""Writes reads into a bounded number of files, in their order, never splitting a component."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...dht.local.native import Array
from ...dht.local.routing import Route, expand, offsets_of
from ...dht.rma.numbering import Numbering
from ...dht.run.job import Job
from ...dht.store.files import open_range
from ...dht.store.paths import PathLike, discard, temporary_beside, unfinished, writing_file
from ...errors import ContigoError
from ...kmer.reads.reader import Reader
from ...kmer.reads.sources import Piece, Source
from .labels import Components

_BIN_NAME = re.compile(r"bin_\d+(_[12])?\.f[aq]")


class _Place(NamedTuple):
    """The reads that one piece of the input gives to one file. Places sort as they lie in the files."""

    file: str
    source: int
    start: int


class ReadBins:
    """Collective throughout. The files grow in a hidden directory, which `publish` puts in place."""

    def __init__(self, job: Job, directory: PathLike, sources: list[Source]) -> None:
        self._team = job.team
        self._name = os.fspath(directory)
        self._path = os.path.realpath(directory)
        others = [*job.outputs, job.options.report, job.options.trace, *(source.path for source in sources)]
        self._temporary = self._team.from_first(lambda: self._prepare([path for path in others if path]))
        unfinished.add(self._temporary)

    def __enter__(self) -> "ReadBins":
        return self

    def __exit__(self, *error: object) -> None:
        discard(self._temporary)

    def fill(self, reader: Reader, components: Components, count: int, two_files: bool) -> int:
        """With `two_files`, a bin is two files with the mates in the same order. Returns the number of bins."""
        bins, used = _deal(components, count)
        by_piece = _by_piece(reader, components.reads, bins)
        offsets = self._offsets(_texts(reader, by_piece, two_files))
        several_nodes = not self._team.on_one_node
        for place, data in _texts(reader, by_piece, two_files):
            path = os.path.join(self._temporary, place.file)
            with (
                writing_file(self._name),
                open_range(path, offsets[place], len(data), several_nodes=several_nodes) as file,
            ):
                file.write(data.data)
            offsets[place] += len(data)
        return used

    def publish(self) -> None:
        def swap() -> None:
            with writing_file(self._name):
                if os.path.isdir(self._path):
                    old = temporary_beside(self._path)
                    os.rename(self._path, old)
                    os.rename(self._temporary, self._path)
                    discard(old)
                else:
                    os.rename(self._temporary, self._path)

        self._team.from_first(swap)

    def _prepare(self, others: list[PathLike]) -> str:
        for path in others:
            if self._path in (os.path.realpath(path), os.path.dirname(os.path.realpath(path))):
                raise ContigoError(
                    f"{self._name}: cannot write: the directory is replaced whole, and {os.fspath(path)} is in it"
                )
        with writing_file(self._name):
            if os.path.exists(self._path) and not all(map(_BIN_NAME.fullmatch, os.listdir(self._path))):
                raise ContigoError(f"{self._name}: cannot write: the directory holds files other than earlier bins")
            temporary = temporary_beside(self._path)
            os.mkdir(temporary)
        return temporary

    def _offsets(self, texts: Iterator[tuple[_Place, Array]]) -> dict[_Place, int]:
        """Where each place starts in its file, from a pass that only measures."""
        own_sizes: Counter[_Place] = Counter()
        for place, data in texts:
            own_sizes[place] += len(data)
        sizes = [item for part in self._team.allgather(own_sizes) for item in part.items()]
        offsets = {}
        ends: Counter[str] = Counter()
        for place, size in sorted(sizes):
            offsets[place] = ends[place.file]
            ends[place.file] += size
        return offsets


def _deal(components: Components, count: int) -> tuple[Array, int]:
    """The bin of each of this rank's reads, and how many bins are used.

    Components go, in the order of their labels, to the bin in whose share of the reads they begin.
    """
    reads = components.reads
    sizes = components.sizes
    starts = reads.team.starts(int(sizes.sum()))
    reads_before = starts[reads.team.rank] + offsets_of(sizes)[:-1]
    shares = reads_before * count // max(starts[-1], 1)
    is_used = reads.team.allreduce(np.bincount(shares[sizes > 0], minlength=count)) > 0
    bin_of_share = np.cumsum(is_used) - 1  # a large component leaves shares empty, and they get no number
    labels, label_of_read = np.unique(components.labels, return_inverse=True)
    bin_of_label = bin_of_share[reads.fetch(shares, labels)]
    return bin_of_label[label_of_read], int(is_used.sum())


def _by_piece(reader: Reader, reads: Numbering, bins: Array) -> dict[Piece, Array]:
    """The bins of the reads that this rank parses, which are not the ones that it holds in the numbering."""
    firsts = reader.first_numbers()
    pieces = list(reader.read_counts)
    starts = np.array([firsts[piece] for piece in pieces], np.int64)
    counts = np.array([reader.read_counts[piece] for piece in pieces], np.int64)
    fetched = reads.fetch(bins, expand(starts, counts))
    offsets = offsets_of(counts)
    return {piece: fetched[offsets[i] : offsets[i + 1]] for i, piece in enumerate(pieces)}


def _texts(reader: Reader, bins: dict[Piece, Array], two_files: bool) -> Iterator[tuple[_Place, Array]]:
    """One pass over the reads: their text, a place at a time."""
    for batch in reader.records(fields=True):
        assert batch.fields is not None
        piece = batch.piece
        mate = f"_{piece.index % 2 + 1}" if two_files else ""
        extension = "fa" if batch.fields.qualities is None else "fq"
        own = bins[piece][batch.first : batch.first + batch.count]
        route = Route(own, int(own.max()) + 1)
        lines = batch.fields.text().take(route.order())
        for number, group in route.groups():
            yield _Place(f"bin_{number:04}{mate}.{extension}", piece.index, piece.start), lines.part(group).data
