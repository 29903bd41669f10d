"""The backend interface: linked, two-sided, weighted nodes in; each node's place in its chain out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...dht.local.native import Array, kernels
from ...dht.rma.numbering import Numbering

NO_LINK = -1


class Ranking(NamedTuple):
    """One entry in each array for each node of this rank. A cycle may start at any of its nodes."""

    labels: Array  # a number, not negative, that the nodes of one chain share and no other chain has
    offsets: Array  # the total weight of the nodes before this one
    flipped: Array  # whether the chain enters this node by side 1
    cyclic: Array


@dataclass(frozen=True)
class Lists(Numbering):
    """This rank's nodes, which have the numbers `first` to `first + len(lists) - 1`.

    Side s of node v is the *end* 2 * v + s. `links[i, s]` is the end that it joins, or -1. Links are mutual.
    """

    links: Array
    weights: Array

    def singles(self) -> Ranking:
        """The ranking in which every node is a chain of its own: a start for a backend to fill in."""
        return Ranking(self.nodes, np.zeros(len(self), np.int64), np.zeros(len(self), bool), np.zeros(len(self), bool))

    def linked(self) -> Array:
        """The indices of the nodes that join anything."""
        return np.flatnonzero((self.links[:, 0] >= 0) | (self.links[:, 1] >= 0))

    def settle(self, nodes: Array, ranking: Ranking) -> Ranking:
        """Collective: bring the places of any nodes home. A node that nobody places is a chain of its own."""
        rows = np.column_stack([nodes, ranking.labels, ranking.offsets, ranking.flipped + 2 * ranking.cyclic])
        rows, result = self.send(rows, nodes), self.singles()
        for column, values in zip(result, (rows[:, 1], rows[:, 2], rows[:, 3] & 1, rows[:, 3] >> 1), strict=True):
            column[rows[:, 0] - self.first] = values
        return result


Backend = Callable[[Lists], Ranking]


def rank_locally(links: Array, weights: Array) -> Ranking:
    """Rank nodes numbered from 0 that are all here. A chain starts at its least end."""
    count = len(weights)
    ranking = Ranking(
        np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, bool), np.empty(count, bool)
    )
    kernels.rank_chains(np.ascontiguousarray(links), np.ascontiguousarray(weights), count, *ranking)
    return ranking


def rank_gathered(nodes: Array, links: Array, weights: Array) -> Ranking:
    """`rank_locally` for whole chains that came from elsewhere. `nodes` are their numbers, ascending."""
    local = np.where(links < 0, NO_LINK, 2 * nodes.searchsorted(links >> 1) + (links & 1))
    ranking = rank_locally(local, weights)
    return ranking._replace(labels=nodes[ranking.labels])
