"""The three graphs: which solid k-mers are nodes, and which bases follow each of their sides."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...dht.local.native import Array, kernels
from ...dht.local.routing import slices, take
from ...kmer import kmers
from ...kmer.kmers import Counts
from ...kmer.tables.solids import Solids, Votes
from .compaction import merge_locally
from .fragments import Fragments
from .junctions import overlap_masks

VOTES_NEEDED = {"uu": Votes.BY_QUALITY, "overlap": Votes.NONE, "reads": Votes.ALL}

_ONE_WAY = np.isin(np.arange(16), [1, 2, 4, 8])
_IS_UU = np.outer(_ONE_WAY, _ONE_WAY).ravel()

# Peak memory, as measured. A node is a fragment that the backend sees.
_BYTES_PER_FRAGMENT, _BYTES_PER_LETTER, _BYTES_PER_NODE, _BYTES_PER_JUNCTION_WORD = 80, 3, 150, 20


class Nodes(NamedTuple):
    kmers: Array
    counts: Array
    masks: Array

    @classmethod
    def concatenate(cls, k: int, parts: list["Nodes"]) -> "Nodes":
        nothing = cls(kmers.empty(0, k), np.empty(0, np.uint32), np.empty(0, np.uint8))
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))


def nodes_of(solids: Solids, graph: str) -> Iterator[tuple[Nodes, float]]:
    """Collective: the nodes that this rank owns, in parts, each with the share done."""
    if graph == "overlap":
        yield from _overlap_nodes(solids)
        return
    for part, share in solids.placed_parts():
        yield (_uu_nodes if graph == "uu" else _read_nodes)(part, solids), share


def fragments_of(solids: Solids, graph: str, local_merge: bool) -> Fragments:
    """Collective: this rank's nodes, with those that it can join alone joined if `local_merge`."""
    team, parts, size = solids.team, [], 0
    each = _BYTES_PER_FRAGMENT + _BYTES_PER_NODE * (1 - local_merge / team.size)
    with team.meter.stage("count"):
        for nodes, share in nodes_of(solids, graph):
            parts.append(part := Fragments.of_kmers(solids.k, *nodes, merge=local_merge, stranded=solids.stranded))
            size += int(each * len(part)) + _BYTES_PER_LETTER * len(part.letters.data)
            solids.budget.foresee(size, share, "the graph of the solid k-mers")
    with team.meter.stage("merge"):
        fragments = Fragments.concatenate(solids.k, parts, solids.stranded)
        del parts
        team.meter.count("fragments", len(fragments))
        return merge_locally(team, fragments) if local_merge else fragments


def _uu_nodes(part: Counts, solids: Solids) -> Nodes:
    masks = part.masks(solids.min_count)
    if solids.stranded:  # in a CS267 file a contig's first and last k-mers belong to it
        return Nodes(part.kmers, part.counts, masks)
    chosen = np.flatnonzero(_IS_UU.take(masks))
    return Nodes(take(part.kmers, chosen), part.counts[chosen], masks[chosen])


def _read_nodes(part: Counts, solids: Solids) -> Nodes:
    masks = part.masks(solids.min_count)
    kernels.drop_half_edges(part.kmers, part.votes, len(part), solids.k, solids.min_count, masks)
    return Nodes(part.kmers, part.counts, masks)


def _overlap_nodes(solids: Solids) -> Iterator[tuple[Nodes, float]]:
    team, k, words = solids.team, solids.k, kmers.words_for(solids.k)
    parts, count = [], 0
    for part, share in solids.placed_parts():
        parts.append(Nodes(part.kmers, part.counts, np.empty(len(part), np.uint8)))
        count += len(part)
        solids.budget.foresee(
            _BYTES_PER_JUNCTION_WORD * (words + 1.25) * count, share, "the overlaps of the solid k-mers"
        )
    nodes = Nodes.concatenate(k, parts)
    del parts
    with team.meter.stage("edges"):
        nodes.masks[:] = overlap_masks(team, nodes.kmers, k)
    for run in slices(count, 1 << 16):
        yield Nodes(*(column[run] for column in nodes)), run.stop / count
