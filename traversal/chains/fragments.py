"""Fragments: runs of joined k-mers with their letters. Single k-mers and finished chains are fragments too."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...dht.local.native import Array, kernels
from ...dht.local.routing import Ragged, offsets_of, records, take
from ...dht.rma.exchange import exchange, exchange_strings
from ...dht.rma.team import Team
from ...kmer import kmers

DEPTH = np.dtype([("sum", np.uint64), ("least", np.uint32), ("greatest", np.uint32)])


@dataclass(frozen=True)
class Fragments:
    """One rank's fragments. End 2 * i is the left end of fragment i, and 2 * i + 1 its right end."""

    k: int
    letters: Ragged
    depths: Array  # of the k-mers' counts
    masks: Array  # the bases that follow each end: the right end's in the low four bits
    cyclic: Array
    stranded: bool = False  # a k-mer and its reverse complement are strangers

    @classmethod
    def of_kmers(
        cls, k: int, nodes: Array, counts: Array, masks: Array, *, merge: bool = False, stranded: bool = False
    ) -> "Fragments":
        """One fragment for each k-mer, or with `merge` for each run of neighbours in the array that join."""
        size = len(nodes)
        letters, offsets = np.empty(size * k, np.uint8), np.empty(size + 1, np.int64)
        depths, ends = np.empty(size, DEPTH), np.empty(size, np.uint8)
        runs = kernels.spell_runs(nodes, counts, masks, size, k, merge and not stranded, letters, offsets, depths, ends)
        spelled = Ragged(letters[: offsets[runs]].copy(), offsets[: runs + 1].copy())
        return cls(k, spelled, depths[:runs].copy(), ends[:runs].copy(), np.zeros(runs, bool), stranded)

    @classmethod
    def concatenate(cls, k: int, parts: Sequence["Fragments"], stranded: bool = False) -> "Fragments":
        parts = parts or [cls.of_kmers(k, kmers.empty(0, k), np.empty(0, np.uint32), np.empty(0, np.uint8))]
        depths, masks, cyclic = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("depths", "masks", "cyclic")
        )
        return cls(k, Ragged.concatenate([part.letters for part in parts]), depths, masks, cyclic, stranded)

    def __len__(self) -> int:
        return len(self.masks)

    @property
    def sizes(self) -> Array:
        """In k-mers."""
        return self.letters.lengths - (self.k - 1)

    @property
    def mean_counts(self) -> Array:
        return self.depths["sum"] / self.sizes

    def first_kmers(self) -> Array:
        return kmers.from_text(self.letters.data, self.letters.offsets[:-1], self.k)

    def outward_kmers(self) -> Array:
        """For each end, the k-mer there as it reads going out of the fragment."""
        last = kmers.from_text(self.letters.data, self.letters.offsets[1:] - self.k, self.k)
        first = kmers.reverse_complement(self.first_kmers(), self.k)
        return np.stack([first, last], axis=1).reshape(-1, last.shape[1])

    def ways(self) -> Array:
        """For each end and each base, whether that base follows it."""
        return np.unpackbits(kmers.other_strand(self.masks), bitorder="little").reshape(-1, 4).view(bool)

    def with_ways(self, ways: Array) -> "Fragments":
        masks = np.packbits(ways.ravel(), bitorder="little")
        return replace(self, masks=kmers.other_strand(masks))

    def take(self, indices: Array) -> "Fragments":
        depths, masks, cyclic = take(self.depths, indices), self.masks[indices], self.cyclic[indices]
        return replace(self, letters=self.letters.take(indices), depths=depths, masks=masks, cyclic=cyclic)

    def moved(self, team: Team, owners: Array) -> "Fragments":
        """Collective: send each fragment to its owner. They arrive in the order that `exchange` gives."""
        if team.size == 1:
            return self
        rest = exchange(team, records(depths=self.depths, masks=self.masks, cyclic=self.cyclic), owners)
        columns = {name: np.ascontiguousarray(rest[name]) for name in ("depths", "masks", "cyclic")}
        return Fragments(self.k, exchange_strings(team, self.letters, owners), stranded=self.stranded, **columns)

    def joined(self, chains: Array, places: Array, flipped: Array, cyclic: Array) -> "Fragments":
        """Put each fragment at its place in its chain. Chains are numbered from 0; `cyclic` is by chain."""
        sizes, totals = self.sizes, np.zeros(len(cyclic), np.int64)
        np.add.at(totals, chains, sizes)
        after = totals[chains] - places - sizes
        if len(self) and min(places.min(), after.min()) < 0:
            raise ValueError("the backend placed a node outside its chain")
        if self.stranded:  # a chain's fragments are all flipped, or none
            places, flipped = np.where(flipped, after, places), np.zeros_like(flipped)
        offsets = offsets_of(totals + (self.k - 1))
        letters, masks = np.empty(offsets[-1], np.uint8), np.zeros(len(totals), np.uint8)
        depths = np.zeros(len(totals), DEPTH)
        depths["least"] = kmers.LARGEST_COUNT
        pieces = self.letters.data, self.letters.offsets, self.depths, self.masks, len(self)
        kernels.join_fragments(*pieces, chains, places, flipped, letters, offsets, depths, masks)
        return Fragments(self.k, Ragged(letters, offsets), depths, masks, cyclic, self.stranded)

    def oriented(self) -> "Fragments":
        """Paths on their smaller strand, and cycles from their smallest canonical k-mer."""
        data, offsets = self.letters.data, self.letters.offsets
        letters, masks = np.empty_like(data), self.masks.copy()
        kernels.orient_chains(data, offsets, self.cyclic, len(self), self.k, self.stranded, letters, masks)
        return replace(self, letters=Ragged(letters, offsets), masks=masks)
