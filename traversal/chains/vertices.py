"""The vertices of a de Bruijn graph in the distributed table, with edges that can be taken away."""

import numpy as np

from ...dht.local.native import Array
from ...dht.local.routing import expand, take
from ...dht.rma.exchange import exchange
from ...dht.rma.team import Team
from ...dht.table import Placement, Table
from ...kmer import kmers
from .building import Nodes
from .fragments import Fragments


class Vertices:
    """A row is a canonical k-mer, and a word with its count above its mask. K-mers may come on either strand."""

    def __init__(self, team: Team, k: int, nodes: Nodes, placement: Placement) -> None:
        self.team, self.k, words = team, k, kmers.words_for(k)
        self.table = Table(team, words, words + 1, len(nodes.kmers), placement)
        self.table.fill([np.column_stack([nodes.kmers, nodes.counts.astype(np.uint64) << np.uint64(8) | nodes.masks])])

    def own(self) -> Nodes:
        batches = self.table.slots.export(self.team.tuning.batch_rows)
        return Nodes.concatenate(self.k, [Nodes(rows[:, :-1], *_unpack(rows[:, -1])) for rows in batches])

    def find(self, oriented: Array) -> tuple[Array, Array]:
        """One-sided: each k-mer's count, 0 if it is absent, and its mask as read on the given strand."""
        keys, strands = kmers.canonical(oriented, self.k)
        counts, masks = _unpack(self.table.find(keys)[2][:, 0])
        return counts, np.where(strands == kmers.FLIPPED, kmers.other_strand(masks), masks)

    def erase(self, oriented: Array) -> int:
        """Collective: remove vertices and the edges into them. Returns how many vertices went."""
        strands = np.concatenate([oriented, kmers.reverse_complement(oriented, self.k)])
        self.cut(np.repeat(strands, 4, axis=0), np.tile(np.arange(4), len(strands)))
        return self.team.sum(self.table.erase(kmers.canonical(oriented, self.k)[0]))

    def cut(self, oriented: Array, bases: Array) -> None:
        """Collective: remove the edge from each k-mer along its base, and that edge's mirror."""
        back = kmers.reverse_complement(kmers.extend(oriented, bases, self.k), self.k)
        back_bases = kmers.reverse_complement(oriented, self.k)[:, -1] & np.uint64(3)
        keys, strands = kmers.canonical(np.concatenate([oriented, back]), self.k)
        sides = np.array([0x01, 0x10, 0x11], np.uint64)[strands]
        rows = np.column_stack([keys, sides << np.concatenate([bases.astype(np.uint64), back_bases])])
        rows = exchange(self.team, rows, self.table.owners(rows))
        self.table.window.end_phase()
        slots = self.table.slots.locate(np.ascontiguousarray(rows[:, :-1]))
        np.bitwise_and.at(self.table.slots.rows[:, -1], slots[slots >= 0], ~rows[slots >= 0, -1])
        self.table.window.end_phase()

    def follow(self, chains: Fragments, gone: Array, cut: Array) -> None:
        """Collective: do to the vertices what cleaning does to the chains."""
        ends, bases = np.nonzero(cut)
        self.cut(take(chains.outward_kmers(), ends), bases)
        doomed = kmers.from_text(
            chains.letters.data, expand(chains.letters.offsets[:-1][gone], chains.sizes[gone]), self.k
        )
        self.table.erase(kmers.canonical(doomed, self.k)[0])


def _unpack(words: Array) -> tuple[Array, Array]:
    return (words >> np.uint64(8)).astype(np.uint32), words.astype(np.uint8)
