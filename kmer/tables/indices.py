"""K-mer indices on the distributed containers, after Kmerind (Pan, Flick, Jain, Liu and Aluru)."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any, Generic, TypeVar

import numpy as np

from ...dht.container import Container
from ...dht.hashmap import HashMap
from ...dht.local.native import Array
from ...dht.multimap import MultiMap
from ...dht.rma.mpi import MPI
from ...dht.rma.team import Team
from ...dht.sortedmap import SortedMap
from ...dht.store.paths import PathLike
from ...errors import InputError, UsageError
from .. import kmers
from ..reads.pipes import rereadable
from ..reads.reader import Reader
from ..reads.sources import open_sources

Inputs = PathLike | Sequence[PathLike]
Queries = Sequence[str] | Sequence[bytes]
Map = TypeVar("Map", bound=Container)
Self = TypeVar("Self", bound="_Index[Any]")

POSITION = np.dtype([("sequence", np.int64), ("offset", np.int64), ("strand", np.int8)])


class _Index(Generic[Map]):
    """`map` is the container underneath. Its keys are k-mers of two bits a base, in 64-bit words."""

    map: Map

    def _adopt(self: Self, container: Container, **notes: Any) -> Self:
        container._notes.update(notes)
        self.map, self.k, self.canonical = container, container._notes["k"], container._notes["canonical"]
        return self

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self.map.__exit__(*error)

    def free(self) -> None:
        """Collective."""
        self.map.free()

    def size(self) -> int:
        """Collective: the number of entries."""
        return self.map.size()

    def erase(self, queries: Queries) -> int:
        """Collective: remove these k-mers. Returns how many entries went."""
        with self.map._together("erase"):
            keys = self._stored(kmers.parse_strings(queries, self.k))[0]
        return self.map.erase(keys)

    def save(self, path: PathLike) -> None:
        """Collective."""
        self.map.save(path)

    def _stored(self, nodes: Array) -> tuple[Array, Array]:
        """K-mers as they are stored, and for each its strand: 0, FLIPPED or PALINDROME."""
        return kmers.canonical(nodes, self.k) if self.canonical else (nodes, np.zeros(len(nodes), np.uint8))

    def _occurrences(self, inputs: Inputs) -> Iterator[tuple[Array, Array]]:
        """Collective, in step: batches of stored k-mers and their positions. Bad input fails before the first."""
        team, notes = self.map._team, self.map._notes
        with rereadable(team, open_sources(team, inputs), None) as sources:
            reader = Reader(team, sources)
            numbers = reader.first_numbers()
            for batch in reader.records(in_step=True):
                nodes, starts = kmers.from_codes(batch.codes, self.k)
                keys, strands = self._stored(nodes)
                positions = np.empty(len(keys), POSITION)
                positions["sequence"], positions["offset"] = batch.locate(starts)
                positions["sequence"] += notes["sequences"] + numbers[batch.piece] + batch.first
                positions["strand"] = np.where(strands == kmers.FLIPPED, -1, 1)
                yield keys, positions
        notes["sequences"] += reader.reads


def _key_dtype(comm: MPI.Intracomm | None, k: int) -> np.dtype[Any]:
    with Team(comm):
        kmers.check_k(k)
    return np.dtype((np.uint64, (kmers.words_for(k),)))


class CountIndex(_Index[HashMap | SortedMap]):
    """How often each k-mer occurs. With `ordered` it is a sorted map, and can list k-mers by prefix."""

    def __init__(self, comm: MPI.Intracomm | None, k: int, *, canonical: bool = True, ordered: bool = False) -> None:
        container = (SortedMap if ordered else HashMap)(comm, _key_dtype(comm, k), np.uint64)
        self._adopt(container, index="count", k=int(k), canonical=bool(canonical), sequences=0)

    @classmethod
    def load(cls, comm: MPI.Intracomm | None, path: PathLike) -> "CountIndex":
        """Collective: what `save` wrote, or a Parquet or TSV table from `contigo count`."""
        from ...dht.store.parquet import Saved
        from . import tsv_counts
        from .parquet_counts import KIND, read_counts

        with Team(comm) as team:
            k = team.from_first(lambda: tsv_counts.k_of(os.fspath(path)) if os.path.isfile(path) else None)
            if k is None:
                saved = Saved(path, KIND, HashMap._KIND, SortedMap._KIND)
                if saved.kind != KIND and saved.details["notes"].get("index") != "count":
                    raise InputError(f"{saved.path}: it holds a {saved.kind}, not a {KIND}")
        if k is not None:
            index = cls(comm, k)
            index.map._filled([] if team.rank else tsv_counts.read_tsv(os.fspath(path), k), 0)
            return index
        if saved.kind != KIND:
            return cls.__new__(cls)._adopt((HashMap if saved.kind == HashMap._KIND else SortedMap).load(comm, path))
        index = cls(comm, saved.details["k"])
        parts = read_counts(saved, saved.share(team), votes=False)
        index.map._filled(((part.kmers, part.counts) for part in parts), saved.rows // team.size)
        return index

    def add(self, inputs: Inputs) -> None:
        """Collective: count the k-mers of these files too."""
        with self.map._together("add"):
            batches = (keys for keys, _ in self._occurrences(inputs))
            if isinstance(self.map, SortedMap):
                batches = (keys for keys in [np.concatenate([kmers.empty(0, self.k), *batches])])
            for keys in batches:
                self.map.insert(keys, 1, combine="add")

    def find(self, queries: Queries) -> Array:
        """One-sided: each k-mer's count, 0 if it is absent."""
        return self._counts(kmers.parse_strings(queries, self.k))

    def _counts(self, nodes: Array) -> Array:
        return np.minimum(self.map.find(self._stored(nodes)[0])[0], kmers.LARGEST_COUNT).astype(np.uint32)

    def starting_with(self, prefix: str) -> dict[str, int]:
        """One-sided: the stored k-mers with this prefix, in order, and their counts."""
        if not isinstance(self.map, SortedMap):
            raise UsageError("starting_with needs an index made with ordered=True")
        low, last = kmers.parse_strings([prefix.ljust(self.k, "A"), prefix.ljust(self.k, "T")], self.k)
        keys, counts = self.map.range(low, last)
        last_count, has_last = self.map.find(last[None])
        text = kmers.to_text(np.concatenate([keys, last[None][has_last]]), self.k)
        return {text[i].decode(): count for i, count in enumerate([*counts.tolist(), *last_count[has_last].tolist()])}


class PositionIndex(_Index[MultiMap]):
    """Where each k-mer occurs. Sequences are numbered from 0, across all files that are added."""

    def __init__(self, comm: MPI.Intracomm | None, k: int, *, canonical: bool = True) -> None:
        container = MultiMap(comm, _key_dtype(comm, k), POSITION)
        self._adopt(container, index="position", k=int(k), canonical=bool(canonical), sequences=0)

    @classmethod
    def load(cls, comm: MPI.Intracomm | None, path: PathLike) -> "PositionIndex":
        """Collective: what `save` wrote."""
        with ExitStack() as on_failure:
            container = on_failure.enter_context(MultiMap.load(comm, path))
            if container._notes.get("index") != "position":
                raise InputError(f"{path}: it holds a multimap, not a position index")
            on_failure.pop_all()
        return cls.__new__(cls)._adopt(container)

    def add(self, inputs: Inputs) -> None:
        """Collective: index the k-mers of these files too."""
        with self.map._together("add"):
            batches = [(kmers.empty(0, self.k), np.empty(0, POSITION)), *self._occurrences(inputs)]
            self.map.insert(*(np.concatenate(column) for column in zip(*batches, strict=True)))

    def find(self, queries: Queries) -> tuple[Array, Array]:
        """One-sided: hits and offsets. K-mer i has `hits[offsets[i]:offsets[i + 1]]`, in order.

        A hit is a `sequence`, an `offset` from 0, and a `strand`: -1 where the reverse complement lies there.
        """
        keys, strands = self._stored(kmers.parse_strings(queries, self.k))
        hits, offsets = self.map.find(keys)
        asked = np.repeat(np.arange(len(keys)), np.diff(offsets))
        hits["strand"][strands[asked] == kmers.FLIPPED] *= -1
        return hits[np.lexsort([hits["offset"], hits["sequence"], asked])], offsets
