"""Removes tips, bubbles and weak links, working on chains and not on k-mers, as Bruno does.

Every choice rests on the chains' own counts, lengths and letters, so the result is the same on any ranks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...dht.local.native import Array
from ...dht.local.slots import hash_owners
from ...dht.rma.exchange import ask
from ...dht.rma.numbering import Numbering
from ...dht.rma.sketches import hash_rows
from ...dht.rma.sort import number_groups
from ...dht.rma.team import Team
from ..backends.lists import Backend
from .compaction import compact
from .fragments import Fragments
from .links import neighbours

Observer = Callable[[Fragments, Array, Array], None]  # told the chains, which of them go, and which ways go


@dataclass(frozen=True)
class Thresholds:
    tip_length: int  # in bases; 0 keeps all tips
    bubble_length: int
    weak_ratio: float


class Neighbourhood:
    """Collective, as are its methods: this rank's chains, and the ends that each of their ends leads into."""

    def __init__(self, team: Team, chains: Fragments) -> None:
        self.team, self.chains = team, chains
        self.ends = Numbering(team, team.starts(2 * len(chains)))
        self.entered = neighbours(team, chains, self.ends.first // 2)[0]
        self.linked = self.entered >= 0
        self.degrees = self.linked.sum(axis=1).reshape(-1, 2)
        # One number that orders chains by mean count, then by length, then by a hash of their letters.
        means = chains.mean_counts.astype(np.float32).view(np.int32).astype(np.int64)
        ties = (hash_rows(chains.first_kmers()) >> np.uint64(46)).view(np.int64)
        self.strengths = means << 32 | np.minimum(chains.sizes, (1 << 14) - 1) << 18 | ties

    def around(self, values: Array) -> Array:
        """From a value for each end: for each end and base, that of the end it leads into, or 0."""
        result = np.zeros((*self.linked.shape, *values.shape[1:]), values.dtype)
        result[self.linked] = self.ends.fetch(values, self.entered[self.linked])
        return result

    def tips(self) -> tuple[Array, Array]:
        """Which chains hang on at one end, and the strength of the rival that would carry on in their place.

        A rival is another chain into the same neighbour. It is 0 where some neighbour has no other.
        """
        own = np.repeat(self.strengths, 2)
        siblings = self.around(self.around(own))
        best = np.where(siblings == own[:, None, None], 0, siblings).max(axis=2)
        rivals = np.where(self.linked, best, np.iinfo(np.int64).max).reshape(-1, 8).min(axis=1)
        return (self.degrees[:, 0] > 0) != (self.degrees[:, 1] > 0), rivals

    def bubbles(self) -> tuple[Array, Array]:
        """Which chains run between the same neighbours as a stronger one, and the strongest such."""

        def strongest(rows: Array) -> Array:
            groups, examples = number_groups(rows[:, 0].copy())
            best = np.zeros(len(examples), np.int64)
            np.maximum.at(best, groups, rows[:, 1])
            return best[groups]

        inner = np.flatnonzero(self.degrees.min(axis=1) > 0)
        sides = np.sort(hash_rows(self.entered.view(np.uint64)).reshape(-1, 2)[inner], axis=1)
        rows = np.column_stack([hash_rows(sides).view(np.int64), self.strengths[inner]])
        rivals = np.zeros(len(self.chains), np.int64)
        rivals[inner] = ask(self.team, rows, hash_owners(rows.view(np.uint64), 1, self.team.size), strongest)
        return rivals > self.strengths, rivals

    def weak_links(self, ratio: float) -> Array:
        """The ways into a chain whose mean count is below `ratio` of a sibling's, and their mirrors.

        The chain must also be below half the graph's mean: one copy of a repeat is not weak beside twenty.
        """
        total, size = self.team.sums(self.chains.depths["sum"].sum(), self.chains.sizes.sum())
        own = np.repeat(self.chains.mean_counts, 2)
        theirs = self.around(own)
        limits = np.minimum(ratio * theirs.max(axis=1), total / max(size, 1) / 2)
        return self.linked & ((theirs < limits[:, None]) | (own[:, None] < self.around(limits)))

    def without(self, gone: Array, cut: Array | bool, backend: Backend, observer: Observer | None = None) -> Fragments:
        """The chains that are left without these chains and ways, compacted again."""
        cut = cut | self.around(np.repeat(gone, 2))
        if observer:
            observer(self.chains, gone, cut)
        left = self.chains.with_ways(self.chains.ways() & ~cut).take(np.flatnonzero(~gone))
        with self.team.meter.as_one_stage():
            return compact(self.team, left, backend)


def mean_count_of(strengths: Array) -> Array:
    return (strengths >> 32).astype(np.int32).view(np.float32).astype(float)


def clean(
    team: Team, chains: Fragments, limits: Thresholds, backend: Backend, observer: Observer | None = None
) -> tuple[Fragments, list[dict[str, int]]]:
    """Collective: clean until nothing changes. Also returns what each pass removed.

    Links are cut only when no tip or bubble is left, since those are the surer explanation.
    """
    passes: list[dict[str, int]] = []
    while True:
        graph, lengths = Neighbourhood(team, chains), chains.letters.lengths
        tips, rivals = graph.tips()
        tips &= (lengths <= limits.tip_length) & (rivals > graph.strengths)
        bubbles = graph.bubbles()[0] & (lengths <= limits.bubble_length)
        cut, loose = np.zeros_like(graph.linked), np.zeros_like(tips)
        if not team.sum(np.count_nonzero(tips | bubbles)):
            cut = graph.weak_links(limits.weak_ratio)
            cut_off = (cut == graph.linked).reshape(-1, 8).all(axis=1) & graph.degrees.any(axis=1)
            loose = cut_off & (lengths <= limits.tip_length)
        gone = tips | bubbles | loose
        # A link has a way at each end. A hairpin's two are the same one, and so count double.
        hairpins = cut & (graph.entered == graph.ends.nodes[:, None])
        counts = team.sums(*map(np.count_nonzero, (tips, bubbles, cut, hairpins, loose)), chains.sizes[gone].sum())
        if not any(counts):
            return chains, passes
        removed = counts[0], counts[1], (counts[2] + counts[3]) // 2, counts[4], counts[5]
        passes.append(dict(zip(("tips", "bubbles", "weak_links", "weak_chains", "kmers"), removed, strict=True)))
        chains = graph.without(gone, cut, backend, observer)
