"""Symmetric two-sided pointer doubling, as in Bruno (Pan's dissertation, 2018).

After r rounds each side of a node knows the node 2**r steps away, or else sees the end of the chain. In a
round every node tells each of those two about the other, so reach doubles with no request and no reply, and
a chain of L nodes takes ceil(log2 L) rounds. A node that sees both ends drops out.

A side that sees an end sends nothing towards it. The end node is thus updated by one node a round, the
farthest that it knows, and not by all that see it: this is Bruno's pruning of useless updates.
"""

from dataclasses import replace

import numpy as np

from ...dht.local.native import Array
from ...dht.local.routing import take
from .lists import NO_LINK, Lists, Ranking


class Reach:
    """How far each end of this rank's nodes can see, and the three steps of a round."""

    def __init__(self, lists: Lists) -> None:
        self.lists, self.first_end = lists, 2 * lists.first
        links = lists.links.ravel()
        # The facing end of the farthest known node, or the complement (~) of the chain's free end.
        self.targets = np.where(links < 0, ~(self.first_end + np.arange(len(links))), links)
        self.distances = np.zeros(len(links), np.int64)  # the weight between
        self.open = np.flatnonzero(links >= 0)  # the ends that see no end yet

    def compute(self, ends: Array) -> Array:
        """For each of these ends, a message to its target about what lies on the node's other side."""
        messages = np.empty((len(ends), 3), np.int64)
        messages[:, 0], messages[:, 1] = self.targets[ends], self.targets[ends ^ 1]
        messages[:, 2] = self.distances[ends] + self.lists.weights[ends >> 1] + self.distances[ends ^ 1]
        return messages

    def communicate(self, messages: Array) -> Array:
        return self.lists.send(messages, messages[:, 0] >> 1)

    def update(self, messages: Array) -> None:
        ends = messages[:, 0] - self.first_end
        self.targets[ends], self.distances[ends] = messages[:, 1], messages[:, 2]
        self.open = self.open[self.targets[self.open] >= 0]

    def double(self) -> None:
        """Collective: one round."""
        meter = self.lists.team.meter
        meter.count("rounds")
        meter.count("updates", len(self.open))
        meter.sample("active nodes", np.count_nonzero(np.diff(self.open >> 1, prepend=-1)))
        self.update(self.communicate(self.compute(self.open)))

    def blind(self) -> Array:
        """The nodes that see no end on either side."""
        return self.open[:-1][self.open[:-1] ^ 1 == self.open[1:]] >> 1

    def ranking(self) -> Ranking:
        """Right for the nodes that see both ends: a chain starts at the lesser one."""
        left, right = ~self.targets[0::2], ~self.targets[1::2]
        flipped = right < left
        offsets = np.where(flipped, self.distances[1::2], self.distances[0::2])
        return Ranking(np.minimum(left, right) >> 1, offsets, flipped, np.zeros(len(flipped), bool))


def doubling(lists: Lists) -> Ranking:
    reach, before = Reach(lists), -1
    # While any path is unfinished, a round shows some side an end. So if none did, only cycles are left.
    while (still_open := lists.total(len(reach.open))) not in (0, before):
        reach.double()
        before = still_open
    return with_cycles(lists, reach.ranking(), reach.blind()) if still_open else reach.ranking()


def with_cycles(lists: Lists, ranking: Ranking, nodes: Array) -> Ranking:
    """Collective: add the nodes of cycles to a ranking. Each cycle is cut at its least node, and is a path."""
    links = np.full_like(lists.links, NO_LINK)
    links[nodes] = own = take(lists.links, nodes)
    least = _least_on_cycle(lists, nodes)
    at_cut = (own == 2 * least[:, None]) | (2 * (nodes + lists.first)[:, None] + (0, 1) == 2 * least[:, None])
    links[nodes] = np.where(at_cut, NO_LINK, own)
    for column, values in zip(ranking, doubling(replace(lists, links=links)), strict=True):
        column[nodes] = values[nodes]
    ranking.cyclic[nodes] = True
    return ranking


def _least_on_cycle(lists: Lists, nodes: Array) -> Array:
    """The same doubling, passing on the least node seen. When a round changes none, all have seen the least."""
    targets, least = lists.links.ravel().copy(), lists.nodes
    ends, changed = (2 * nodes[:, None] + (0, 1)).ravel(), True
    while lists.total(changed):
        lists.team.meter.count("rounds")
        lists.team.meter.sample("active nodes", len(nodes))
        before = least[nodes]
        messages = np.column_stack([targets[ends], targets[ends ^ 1], least[ends >> 1]])
        messages = lists.send(messages, messages[:, 0] >> 1)
        reached = messages[:, 0] - 2 * lists.first
        targets[reached] = messages[:, 1]
        np.minimum.at(least, reached >> 1, messages[:, 2])
        changed = bool((least[nodes] != before).any())
    return least[nodes]
