"""Writes reads into a bounded number of files, in their order, never splitting a component."""

import os
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ...dht.local.native import Array
from ...dht.local.routing import Route, offsets_of
from ...dht.rma.numbering import Numbering
from ...dht.run.job import Job
from ...dht.store.paths import PathLike, discard, temporary_beside, unfinished, writing_file
from ...errors import ContigoError
from ...kmer.reads.reader import Reader
from ...kmer.reads.sources import Piece, Source

_BIN_NAME = re.compile(r"bin_\d+(_[12])?\.f[aq]")


class ReadBins:
    """Collective throughout. The files grow in a hidden directory, which `publish` puts in place."""

    def __init__(self, job: Job, directory: PathLike, sources: list[Source]) -> None:
        self._team, self._name, self._path = job.team, os.fspath(directory), os.path.realpath(directory)
        others = [*job.outputs, job.options.report, job.options.trace, *(source.path for source in sources)]
        self._temporary = self._team.from_first(lambda: self._prepare([path for path in others if path]))
        unfinished.add(self._temporary)

    def __enter__(self) -> "ReadBins":
        return self

    def __exit__(self, *error: object) -> None:
        discard(self._temporary)

    def fill(
        self,
        reader: Reader,
        firsts: dict[Piece, int],
        reads: Numbering,
        labels: Array,
        sizes: Array,
        count: int,
        two_files: bool,
    ) -> int:
        """Components go, in the order of their labels, to the bin in whose share of the reads they begin.

        With `two_files`, a bin is two files with the mates in the same order. Returns the number of bins.
        """
        team = self._team
        before = team.starts(int(sizes.sum()))[team.rank] + offsets_of(sizes)[:-1]
        shares = before * count // max(reader.reads, 1)
        used = team.allreduce(np.bincount(shares[sizes > 0], minlength=count)) > 0
        distinct, which = np.unique(labels, return_inverse=True)
        bins = (np.cumsum(used) - 1)[reads.fetch(shares, distinct)][which]
        pieces = dict(reader.read_counts)
        own = {piece: np.arange(firsts[piece], firsts[piece] + size) for piece, size in pieces.items()}
        fetched = reads.fetch(bins, np.concatenate([np.empty(0, np.int64), *own.values()]))
        by_piece = dict(zip(pieces, np.split(fetched, np.cumsum(list(pieces.values()), dtype=np.int64)), strict=False))

        lengths: Counter[tuple[str, int, int]] = Counter()
        for place, data in _texts(reader, by_piece, two_files):
            lengths[place] += len(data)
        offsets, ends = {}, Counter[str]()
        for place, length in sorted(item for part in team.allgather(lengths) for item in part.items()):
            offsets[place], ends[place[0]] = ends[place[0]], ends[place[0]] + length
        for place, data in _texts(reader, by_piece, two_files):
            path = os.path.join(self._temporary, place[0])
            with writing_file(self._name), open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
                file.seek(offsets[place])
                offsets[place] += file.write(data.data)
        return int(used.sum())

    def publish(self) -> None:
        def swap() -> None:
            with writing_file(self._name):
                if os.path.isdir(self._path):
                    os.rename(self._path, old := temporary_beside(self._path))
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
            os.mkdir(temporary := temporary_beside(self._path))
        return temporary


def _texts(reader: Reader, bins: dict[Piece, Array], two_files: bool) -> Iterator[tuple[tuple[str, int, int], Array]]:
    """One pass over the reads: text for a file, with the file's name and the piece of the input it came from."""
    for batch in reader.records(fields=True):
        assert batch.fields is not None
        piece, extension = batch.piece, ".fa" if batch.fields.qualities is None else ".fq"
        suffix = f"_{piece.index % 2 + 1}{extension}" if two_files else extension
        own = bins[piece][batch.first : batch.first + batch.count]
        route = Route(own, int(own.max()) + 1)
        lines = batch.fields.text().take(route.order())
        for number, group in route.groups():
            yield (f"bin_{number:04}{suffix}", piece.index, piece.start), lines.part(group).data
