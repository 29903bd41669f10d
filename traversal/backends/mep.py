"""MEP-Ranking (Meng, Guo et al.): contract independent sets of nodes, then restore them in reverse.

In each round every node draws a random key. An inner node whose key beats both its neighbours' splices
itself out, which one in three does, and no two neighbours do. The lists shrink geometrically, so the total
work is linear. Keys are hashes of node and round, so a node knows its neighbours' without asking.

It stops when only the chains' ends are left, or, with `gather`, as soon as the nodes left would fit one
rank's share: rank 0 then finishes them, which saves the long tail of small rounds.
"""

import numpy as np

from ...dht.local.native import Array
from ...dht.local.routing import take
from ...dht.rma.exchange import ask
from ...dht.rma.sketches import hash_rows
from .lists import Lists, Ranking, ends_of, rank_gathered

# The columns of a node's place. It lies from START to STOP in its chain. PERIOD is the weight of its cycle, or 0.
LABEL, START, STOP, FLIPPED, PERIOD = range(5)

_ROUND_SHIFT = 48  # a key hashes one word: the round's number, above the bits that a node's number needs


def mep(lists: Lists, *, gather: bool = True) -> Ranking:
    contraction = Contraction(lists)
    team = lists.team
    while True:
        links = take(contraction.links, contraction.alive)
        inner = contraction.inner(links)
        all_alive, all_inner = team.sums(len(contraction.alive), np.count_nonzero(inner))
        if not all_inner:
            contraction.place_ends()
            break
        fits_one_rank = all_alive * team.size < lists.starts[-1]
        if gather and fits_one_rank:
            contraction.place_on_one_rank()
            break
        contraction.contract(links, inner)
    return contraction.restore()


class Contraction:
    """This rank's nodes while the lists shrink, and grow again. The methods but `inner` are collective.

    links[i, s]    the end that side s of node i joins by now, or joined when the node was spliced out
    gaps[i, s]     the weight that has been spliced out of that link
    places[i]      the node's LABEL, START, STOP, FLIPPED and PERIOD, once it is placed
    alive          the indices of the nodes that are still in the lists
    removals       for each round, the indices of the nodes that left in it
    """

    def __init__(self, lists: Lists) -> None:
        self.lists = lists
        self.links = lists.links.copy()
        self.gaps = np.zeros_like(lists.links)
        self.places = np.empty((0, 5), np.int64)  # made when the rounds are over, and their messages gone
        self.alive = lists.linked()
        self.removals: list[Array] = []

    def inner(self, links: Array) -> Array:
        """Which living nodes, given their links, lie between two others."""
        has_both_links = (links[:, 0] >= 0) & (links[:, 1] >= 0)
        joins_itself = (links[:, 0] >> 1) == self.alive + self.lists.first
        return has_both_links & ~joins_itself

    def contract(self, links: Array, inner: Array) -> None:
        """One round."""
        meter = self.lists.team.meter
        meter.count("rounds")
        meter.sample("active nodes", len(self.alive))
        node_and_neighbours = np.column_stack([self.alive + self.lists.first, links >> 1])
        own_key, left_key, right_key = _keys(node_and_neighbours, len(self.removals)).T
        leaves = inner & (own_key > left_key) & (own_key > right_key)
        leaving = self.alive[leaves]
        self.alive = self.alive[~leaves]
        self.removals.append(leaving)
        self._splice(leaving)

    def _splice(self, indices: Array) -> None:
        """Tell each node's two neighbours of each other. The node keeps its links, to find its way back."""
        neighbours = take(self.links, indices)
        opposites = neighbours[:, ::-1]
        across = take(self.gaps, indices).sum(axis=1) + self.lists.weights[indices]
        messages = np.column_stack([neighbours.ravel(), opposites.ravel(), np.repeat(across, 2)])
        self.lists.team.meter.count("updates", len(messages))
        told, new_links, new_gaps = self.lists.send(messages, messages[:, 0] >> 1).T
        own_ends = told - 2 * self.lists.first
        self.links.ravel()[own_ends] = new_links
        self.gaps.ravel()[own_ends] = new_gaps

    def place_ends(self) -> None:
        """What is left of a path is its two ends, and of a cycle one node. The lesser end starts the path."""
        self._place_each_alone()
        alive = self.alive
        nodes = alive + self.lists.first
        links = take(self.links, alive)
        partners = links.max(axis=1) >> 1
        self.places[alive, FLIPPED] = links[:, 1] < 0
        cycles = alive[partners == nodes]
        self.places[cycles, PERIOD] = self.lists.weights[cycles] + self.gaps[cycles, 0]
        self.removals.append(alive[partners < nodes])  # the greater end is placed like any node that left

    def place_on_one_rank(self) -> None:
        self._place_each_alone()
        alive = self.alive
        nodes = alive + self.lists.first
        rows = np.column_stack([nodes, self.lists.weights[alive], take(self.links, alive), take(self.gaps, alive)])
        rank_zero = np.zeros(len(rows), np.int32)
        self.places[alive] = ask(self.lists.team, rows, rank_zero, _places_of_whole_chains)

    def _place_each_alone(self) -> None:
        self.places = np.zeros((len(self.lists), 5), np.int64)
        self.places[:, LABEL] = self.lists.nodes
        self.places[:, STOP] = self.lists.weights

    def restore(self) -> Ranking:
        """Bring the nodes back, the last to leave first."""
        for indices in reversed(self.removals):
            self._place_beside_neighbours(indices)
        return Ranking(
            labels=self.places[:, LABEL].copy(),
            offsets=self.places[:, START].copy(),
            flipped=self.places[:, FLIPPED] != 0,
            cyclic=self.places[:, PERIOD] > 0,
        )

    def _place_beside_neighbours(self, indices: Array) -> None:
        """Each node asks one neighbour, which outlived it and so has its place by now."""
        self.lists.team.meter.count("updates", 2 * len(indices))  # a question and an answer
        sides = np.where(self.links[indices, 0] >= 0, 0, 1)
        neighbours = self.links[indices, sides]
        gaps = self.gaps[indices, sides]
        weights = self.lists.weights[indices]
        places = self.lists.fetch(self.places, neighbours >> 1)

        # The chain enters the neighbour by side FLIPPED. A node that joins the other side follows it.
        follows = (neighbours & 1) != places[:, FLIPPED]
        periods = places[:, PERIOD]
        after = places[:, STOP] - periods + gaps  # on a cycle a turn earlier, so that no sum exceeds its weight
        before = places[:, START] - gaps - weights
        starts = np.where(follows, after, before)
        np.mod(starts, periods, out=starts, where=periods > 0)

        places[:, START] = starts
        places[:, STOP] = starts + weights
        places[:, FLIPPED] = sides == follows  # it follows by its side 1, or leads by its side 0
        self.places[indices] = places


def _keys(nodes: Array, round: int) -> Array:
    words = nodes + (round << _ROUND_SHIFT)
    return hash_rows(words.reshape(-1, 1).view(np.uint64)).reshape(nodes.shape)


def _places_of_whole_chains(rows: Array) -> Array:
    """From rows of node, weight, two links and two gaps, for contracted chains that are all here."""
    nodes = rows[:, 0]
    weights = rows[:, 1]
    links = rows[:, 2:4]
    gaps = rows[:, 4:6]

    # Both ends of a link know its gap. Lend it to the lesser end, so that it counts once.
    lent = np.where(ends_of(nodes) < links, gaps, 0)
    widths = weights + lent.sum(axis=1)
    labels, offsets, flipped, cyclic = rank_gathered(nodes, links, widths)

    heads = nodes.searchsorted(labels)
    chain_weights = np.zeros(len(nodes), np.int64)
    np.add.at(chain_weights, heads, widths)
    periods = np.where(cyclic, chain_weights[heads], 0)
    starts = offsets + np.where(flipped, lent[:, 1], lent[:, 0])
    starts -= starts[heads]  # so that a cycle starts at a node, not in a gap
    return np.column_stack([labels, starts, starts + weights, flipped, periods])
