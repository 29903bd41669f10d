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
from .lists import Lists, Ranking, rank_gathered

# A node's place, while restoring. PERIOD is the weight of its cycle, or 0.
LABEL, START, STOP, FLIPPED, PERIOD = range(5)


def mep(lists: Lists, *, gather: bool = True) -> Ranking:
    team, first = lists.team, lists.first
    links, gaps = lists.links.copy(), np.zeros_like(lists.links)  # a gap is the weight spliced out of a link
    alive = lists.linked()
    removals: list[Array] = []
    while True:
        own = take(links, alive)
        inner = (own[:, 0] >= 0) & (own[:, 1] >= 0) & (own[:, 0] >> 1 != alive + first)
        left, inner_left = team.sums(len(alive), np.count_nonzero(inner))
        if not inner_left or (gather and left * team.size < lists.starts[-1]):
            break
        keys = _keys(np.column_stack([alive + first, own >> 1]), len(removals))
        leaves = inner & (keys[:, 0] > keys[:, 1]) & (keys[:, 0] > keys[:, 2])
        team.meter.count("rounds")
        team.meter.sample("active nodes", len(alive))
        removals.append(alive[leaves])
        alive = alive[~leaves]
        _splice(lists, links, gaps, removals[-1])

    places = np.zeros((len(lists), 5), np.int64)
    places[:, LABEL], places[:, STOP] = lists.nodes, lists.weights
    if inner_left:
        rows = np.column_stack([alive + first, lists.weights[alive], own, take(gaps, alive)])
        places[alive] = ask(team, rows, np.zeros(len(rows), np.int32), _finish)
    else:  # what is left of a chain is its two ends, and of a cycle one node
        partners = own.max(axis=1) >> 1
        places[alive, FLIPPED] = own[:, 1] < 0
        loops = alive[partners == alive + first]
        places[loops, PERIOD] = lists.weights[loops] + gaps[loops, 0]
        removals.append(alive[partners < alive + first])
    for nodes in reversed(removals):
        _restore(lists, links, gaps, nodes, places)
    return Ranking(places[:, LABEL].copy(), places[:, START].copy(), places[:, FLIPPED] != 0, places[:, PERIOD] > 0)


def _keys(nodes: Array, round: int) -> Array:
    return hash_rows((nodes + (round << 48)).reshape(-1, 1).view(np.uint64)).reshape(nodes.shape)


def _splice(lists: Lists, links: Array, gaps: Array, nodes: Array) -> None:
    """Tell each node's two neighbours of each other. The node keeps its links, to find its way back."""
    ends, across = take(links, nodes), take(gaps, nodes).sum(axis=1) + lists.weights[nodes]
    messages = np.column_stack([ends.ravel(), ends[:, ::-1].ravel(), np.repeat(across, 2)])
    lists.team.meter.count("updates", len(messages))
    told, new_links, new_gaps = lists.send(messages, messages[:, 0] >> 1).T
    links.ravel()[told - 2 * lists.first], gaps.ravel()[told - 2 * lists.first] = new_links, new_gaps


def _restore(lists: Lists, links: Array, gaps: Array, nodes: Array, places: Array) -> None:
    """Place each node beside a neighbour that outlived it."""
    side = (links[nodes, 0] < 0).astype(np.int64)
    end, gap, weights = links[nodes, side], gaps[nodes, side], lists.weights[nodes]
    lists.team.meter.count("updates", 2 * len(nodes))
    place = lists.fetch(places, end >> 1)
    follows = end & 1 != place[:, FLIPPED]
    start = np.where(follows, place[:, STOP] + gap, place[:, START] - gap - weights)
    np.mod(start, place[:, PERIOD], out=start, where=place[:, PERIOD] > 0)
    place[:, START], place[:, STOP], place[:, FLIPPED] = start, start + weights, side == follows
    places[nodes] = place


def _finish(rows: Array) -> Array:
    """The places of contracted chains that are all here. Each gap is lent to the lesser end of its link."""
    nodes, weights, links = rows[:, 0], rows[:, 1], rows[:, 2:4]
    lent = np.where(2 * nodes[:, None] + (0, 1) < links, rows[:, 4:6], 0)
    widths = weights + lent.sum(axis=1)
    labels, offsets, flipped, cyclic = rank_gathered(nodes, links, widths)
    heads, totals = nodes.searchsorted(labels), np.zeros(len(nodes), np.int64)
    np.add.at(totals, heads, widths)
    starts = offsets + np.where(flipped, lent[:, 1], lent[:, 0])
    starts -= starts[heads]  # so that a cycle starts at a node, not in a gap
    return np.column_stack([labels, starts, starts + weights, flipped, totals[heads] * cyclic])
