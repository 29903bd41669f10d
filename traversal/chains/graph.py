"""The de Bruijn graph as an object, at Bruno's three levels: vertices and edges, chains, tips and bubbles."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from ...dht.local.native import Array
from ...dht.rma.mpi import MPI
from ...dht.run.job import running
from ...dht.store.files import check_outputs
from ...dht.store.paths import PathLike, format_of
from ...dht.values.arrow import strings_to_arrow
from ...errors import UsageError
from ...kmer import kmers
from ...kmer.tables.solids import Solids
from ..backends.registry import resolve
from .building import VOTES_NEEDED, Nodes, nodes_of
from .cleaning import Neighbourhood, clean, mean_count_of
from .compaction import compact, merge_locally, sort_chains
from .fragments import Fragments
from .options import UnitigOptions
from .output import write_chains
from .vertices import Vertices

Predicate = Callable[[pa.Table], ArrayLike]


class Graph:
    """The graph of `contigo unitigs`, with the same options, spread over the ranks.

    A vertex is a k-mer and an edge a (k+1)-mer, as strings on either strand.
    """

    def __init__(self, comm: MPI.Intracomm | None, inputs: PathLike | Sequence[PathLike], **options: Any) -> None:
        """Collective: from reads, or from a saved k-mer table."""
        self._options = settings = UnitigOptions(**options)
        self._backend, self._freed = resolve(settings.backend), False
        self._compacted: Fragments | None = None
        with ExitStack() as lifetime:
            job = lifetime.enter_context(running("graph", comm, settings))
            solids = Solids(job, inputs, settings, VOTES_NEEDED[settings.edges])
            solids.need_counts()
            self._team, self.k, self._placement = job.team, solids.k, solids.owners
            nodes = Nodes.concatenate(self.k, [part for part, _ in nodes_of(solids, settings.edges)])
            job.results |= solids.results()
            self._vertices = Vertices(self._team, self.k, nodes, self._placement)
            if settings.clean:
                self.clean()
            self._lifetime = lifetime.pop_all()

    def __enter__(self) -> "Graph":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if not self._freed:
            self._freed = True
            self._lifetime.__exit__(kind, error, traceback)

    def free(self) -> None:
        """Collective."""
        self.__exit__(None, None, None)

    # Vertices and edges

    def size(self) -> int:
        """Collective: the number of vertices."""
        with self._together():
            return self._team.sum(self._vertices.table.slots.size)

    def find_vertices(self, vertices: Sequence[str]) -> Array:
        """One-sided: each k-mer's count, 0 if it is no vertex."""
        return self._vertices.find(self._parse(vertices))[0]

    def find_edges(self, edges: Sequence[str]) -> Array:
        """One-sided: whether each (k+1)-mer is an edge between two vertices."""
        starts, bases = self._parse_edges(edges)
        follows = self._vertices.find(starts)[1] >> bases & 1 == 1
        return follows & (self._vertices.find(kmers.extend(starts, bases, self.k))[0] > 0)

    def neighbours(self, vertex: str) -> tuple[list[str], list[str]]:
        """One-sided: the k-mers before and after this one, on its strand."""
        self._parse([vertex])
        edges = [base + vertex for base in "ACGT"] + [vertex + base for base in "ACGT"]
        found = np.flatnonzero(self.find_edges(edges))
        return [edges[i][:-1] for i in found if i < 4], [edges[i][1:] for i in found if i >= 4]

    def branches(self) -> list[str]:
        """Local: this rank's vertices that have more than one edge on a side."""
        self._check_open()
        own = self._vertices.own()
        forks = (np.bitwise_count(own.masks & 15) > 1) | (np.bitwise_count(own.masks >> 4) > 1)
        text = kmers.to_text(own.kmers[forks], self.k)
        return sorted(text[i].decode() for i in range(len(text)))

    def erase_vertices(self, vertices: Sequence[str]) -> int:
        """Collective: remove vertices with their edges. Returns how many vertices went."""
        with self._together():
            self._compacted = None
            return self._vertices.erase(self._parse(vertices))

    def erase_edges(self, edges: Sequence[str]) -> None:
        """Collective."""
        with self._together():
            self._compacted = None
            self._vertices.cut(*self._parse_edges(edges))

    # Chains

    def chains(self) -> pa.Table:
        """Collective: this rank's share of the chains, which run from the longest on rank 0 to the shortest."""
        with self._together():
            return _summaries(Neighbourhood(self._team, sort_chains(self._team, self._chains())), slice(None))

    def write(self, output: PathLike) -> dict[str, Any]:
        """Collective: write the chains as `contigo unitigs` does. Returns their number, lengths and N50."""
        with self._together():
            check_outputs(self._team, [output])
            format = "gfa" if format_of(output) == "gfa" else "fasta"
            return write_chains(
                self._team, output, self._chains(), format, links=True, min_length=self._options.min_length
            )

    # Tips and bubbles

    def remove_tips(self, predicate: Predicate) -> int:
        """Collective: of the chains that hang on at one end, remove those chosen. Returns how many.

        `predicate` gets this rank's as a table like `chains()`, with `rival_count`, the mean count of the
        chain that would carry on in a tip's place, or 0. It returns a boolean for each row.
        """
        return self._remove(Neighbourhood.tips, predicate)

    def pop_bubbles(self, predicate: Predicate) -> int:
        """Collective: as `remove_tips`, for the arms of each bubble other than the strongest, their rival."""
        return self._remove(Neighbourhood.bubbles, predicate)

    def clean(self, **thresholds: Any) -> list[dict[str, int]]:
        """Collective: what `--clean` does; it takes `tip_length`, `bubble_length` and `weak_ratio`."""
        with self._together():
            limits = replace(self._options, clean=True, **thresholds).thresholds(self.k)
            self._compacted, passes = clean(self._team, self._chains(), limits, self._backend, self._vertices.follow)
            return passes

    def _remove(self, find: Callable[[Neighbourhood], tuple[Array, Array]], predicate: Predicate) -> int:
        with self._together():
            graph = Neighbourhood(self._team, self._chains())
            gone, rivals = find(graph)
            table = _summaries(graph, gone).append_column("rival_count", pa.array(mean_count_of(rivals[gone])))
            chosen = np.asarray(predicate(table))
            if chosen.shape != (len(table),) or (len(table) and chosen.dtype != bool):
                raise UsageError("the predicate must return one boolean for each row")
            gone[gone.copy()] = chosen
            self._compacted = graph.without(gone, False, self._backend, self._vertices.follow)
            return self._team.sum(np.count_nonzero(gone))

    def _chains(self) -> Fragments:
        if self._compacted is None:
            fragments = Fragments.of_kmers(self.k, *self._vertices.own())
            if self._options.local_merge:
                fragments = merge_locally(self._team, fragments)
            self._compacted = compact(self._team, fragments, self._backend, self._placement)
        return self._compacted

    def _parse(self, vertices: Sequence[str]) -> Array:
        self._check_open()
        return kmers.parse_strings(vertices, self.k)

    def _parse_edges(self, edges: Sequence[str]) -> tuple[Array, Array]:
        bases = kmers.parse_strings(edges, self.k + 1)[:, -1] & np.uint64(3)
        return self._parse([edge[:-1] for edge in edges]), bases.astype(np.uint8)

    def _check_open(self) -> None:
        if self._freed:
            raise UsageError("this Graph has been freed")

    @contextmanager
    def _together(self) -> Iterator[None]:
        self._check_open()
        with self._team.together():
            yield


def _summaries(graph: Neighbourhood, rows: Array | slice) -> pa.Table:
    chosen = np.arange(len(graph.chains))[rows]
    chains = graph.chains.take(chosen)
    columns = {
        "sequence": strings_to_arrow(chains.letters.data, chains.letters.offsets, pa.large_string()),
        "length": chains.letters.lengths,
        "mean_count": chains.mean_counts,
        "least_count": chains.depths["least"].copy(),
        "greatest_count": chains.depths["greatest"].copy(),
        "cyclic": chains.cyclic,
        "left_links": graph.degrees[chosen, 0],
        "right_links": graph.degrees[chosen, 1],
    }
    return pa.table(columns)
