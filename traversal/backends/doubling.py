"""Symmetric two-sided pointer doubling, as in Bruno (Pan's dissertation, 2018).

After r rounds each side of a node knows the node 2**r steps away, or else sees the end of the chain. In a
round every node tells each of those two about the other, so reach doubles with no request and no reply, and
a chain of L nodes takes ceil(log2 L) rounds. A node that sees both ends drops out.

A side that sees an end sends nothing towards it. The end node is thus updated by one node a round, the
farthest that it knows, and not by all that see it: this is Bruno's pruning of useless updates.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...dht.local.native import Array
from ...dht.local.routing import take
from .lists import NO_LINK, Lists, Ranking, ends_of

# The columns of a message: the end that it is for, what that end can now see, and the weight between them.
_TO, _TARGET, _DISTANCE = range(3)


class Reach:
    """How far each end of this rank's nodes can see, and the three steps of a round.

    The arrays count this rank's ends from 0, and so end e is their entry e - first_end.

        targets[e]      the facing end of the farthest node that e knows; or, once e sees the chain's
                        free end, the complement (~) of that end, which is negative
        distances[e]    the weight between e and its target
        open            the entries that see no free end yet, ascending
    """

    def __init__(self, lists: Lists) -> None:
        self.lists = lists
        self.first_end = 2 * lists.first
        links = lists.links.ravel()
        own_ends = self.first_end + np.arange(len(links))
        self.targets = np.where(links < 0, ~own_ends, links)
        self.distances = np.zeros(len(links), np.int64)
        self.open = np.flatnonzero(links >= 0)

    def compute(self) -> Array:
        """For each open end, a message to its target about what lies on the node's other side."""
        ends = self.open
        other_ends = ends ^ 1
        messages = np.empty((len(ends), 3), np.int64)
        messages[:, _TO] = self.targets[ends]
        messages[:, _TARGET] = self.targets[other_ends]
        messages[:, _DISTANCE] = self.distances[ends] + self.lists.weights[ends >> 1] + self.distances[other_ends]
        return messages

    def communicate(self, messages: Array) -> Array:
        return self.lists.send(messages, messages[:, _TO] >> 1)

    def update(self, messages: Array) -> None:
        ends = messages[:, _TO] - self.first_end
        self.targets[ends] = messages[:, _TARGET]
        self.distances[ends] = messages[:, _DISTANCE]
        self.open = self.open[self.targets[self.open] >= 0]

    def double(self) -> None:
        """Collective: one round."""
        meter = self.lists.team.meter
        meter.count("rounds")
        meter.count("updates", len(self.open))
        is_new_node = np.diff(self.open >> 1, prepend=-1)
        meter.sample("active nodes", np.count_nonzero(is_new_node))
        self.update(self.communicate(self.compute()))

    def double_while(self, unfinished: Callable[[], int]) -> bool:
        """Collective: run rounds until nothing is `unfinished` on any rank. Returns whether cycles prevent that.

        While any path is unfinished, a round brings the count down. So if one did not, only cycles are left.
        """
        before = None
        while True:
            left = self.lists.total(unfinished())
            if left == 0 or left == before:
                return left > 0
            self.double()
            before = left

    def blind(self) -> Array:
        """The indices of the nodes that see no free end on either side."""
        ends = self.open[:-1]
        both_open = (ends ^ 1) == self.open[1:]
        return ends[both_open] >> 1

    def ranking(self) -> Ranking:
        """Right for the nodes that see both free ends: a chain starts at the lesser one."""
        left = ~self.targets[0::2]
        right = ~self.targets[1::2]
        flipped = right < left
        return Ranking(
            labels=np.minimum(left, right) >> 1,
            offsets=np.where(flipped, self.distances[1::2], self.distances[0::2]),
            flipped=flipped,
            cyclic=np.zeros(len(flipped), bool),
        )


def doubling(lists: Lists) -> Ranking:
    reach = Reach(lists)
    has_cycles = reach.double_while(lambda: len(reach.open))
    if has_cycles:
        return with_cycles(lists, reach.ranking(), reach.blind())
    return reach.ranking()


def with_cycles(lists: Lists, ranking: Ranking, indices: Array) -> Ranking:
    """Collective: add the nodes of cycles to a ranking. Each cycle is cut at its least node, and is a path."""
    links = take(lists.links, indices)
    cut_end = 2 * _least_on_cycle(lists, indices)[:, None]
    at_cut = (links == cut_end) | (ends_of(indices + lists.first) == cut_end)
    paths = np.full_like(lists.links, NO_LINK)
    paths[indices] = np.where(at_cut, NO_LINK, links)
    as_paths = doubling(replace(lists, links=paths))
    for column, values in zip(ranking, as_paths, strict=True):
        column[indices] = values[indices]
    ranking.cyclic[indices] = True
    return ranking


def _least_on_cycle(lists: Lists, indices: Array) -> Array:
    """The same doubling, passing on the least node seen. When a round changes none, all have seen the least."""
    targets = lists.links.ravel().copy()
    least = lists.nodes
    ends = ends_of(indices).ravel()
    changed = True
    while lists.total(changed):
        lists.team.meter.count("rounds")
        lists.team.meter.sample("active nodes", len(indices))
        before = least[indices]
        messages = np.column_stack([targets[ends], targets[ends ^ 1], least[ends >> 1]])
        told, new_targets, least_seen = lists.send(messages, messages[:, _TO] >> 1).T
        own_ends = told - 2 * lists.first
        targets[own_ends] = new_targets
        np.minimum.at(least, own_ends >> 1, least_seen)
        changed = bool((least[indices] != before).any())
    return least[indices]
