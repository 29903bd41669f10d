"""ParaGraph's compaction (Qiu, Feng and Luo), on CPUs. Its rounds are those of `doubling`. What differs:

1. Vertices that join nothing are split off, and the linear ones get a dense index of their own.
2. A vertex needs only its *nearest* end, so the rounds stop when reach covers half of the longest chain.
3. A separate gather then tells each chain's two ends of each other, and each vertex asks its own end.
"""

import numpy as np

from ...dht.local.native import Array
from ...dht.local.routing import take
from .doubling import Reach, with_cycles
from .lists import NO_LINK, Lists, Ranking


def paragraph(lists: Lists) -> Ranking:
    chosen = lists.linked()
    linear = _dense_index(lists, chosen)
    reach, before = Reach(linear), -1
    while (blind := linear.total(len(reach.blind()))) not in (0, before):
        reach.double()
        before = blind
    cycle_nodes = reach.blind()
    ranking = _gather(linear, reach)
    if blind:
        ranking = with_cycles(linear, ranking, cycle_nodes)
    result = lists.singles()
    for column, values in zip(result, ranking, strict=True):
        column[chosen] = values
    result.labels[chosen] += lists.starts[-1]  # apart from the labels of the vertices that were split off
    return result


def _dense_index(lists: Lists, chosen: Array) -> Lists:
    """Number the chosen vertices from 0 across the ranks, and resolve their neighbours to those numbers."""
    starts = lists.team.starts(len(chosen))
    numbers = np.full(len(lists), NO_LINK)
    numbers[chosen] = starts[lists.team.rank] + np.arange(len(chosen))
    links = take(lists.links, chosen)
    joined = links[links >= 0]
    links[links >= 0] = 2 * lists.fetch(numbers, joined >> 1) + (joined & 1)
    return Lists(lists.team, starts, links, lists.weights[chosen])


def _gather(lists: Lists, reach: Reach) -> Ranking:
    """Give every vertex that sees one end the other end too."""
    targets, distances = reach.targets, reach.distances
    ends = reach.open[targets[reach.open ^ 1] < 0]
    near = ~targets[ends ^ 1]
    # An end vertex's farthest known vertex is just too far to see it, and so sees the other end.
    is_end = near == (ends ^ 1) + reach.first_end
    outer, farthest = ends[is_end], targets[ends[is_end]]
    views = np.column_stack([targets.reshape(-1, 2), distances.reshape(-1, 2) + lists.weights[:, None]])
    seen, each, beyond = lists.fetch(views, farthest >> 1), np.arange(len(outer)), ~farthest & 1
    spans = np.zeros((len(lists), 2), np.int64)  # for an end vertex: the other end, and the chain's weight
    spans[outer >> 1, 0] = seen[each, beyond]
    spans[outer >> 1, 1] = lists.weights[outer >> 1] + distances[outer] + seen[each, 2 + beyond]
    # An end vertex that sees the other end has no vertex in its chain that does not.
    distinct, which = np.unique(near >> 1, return_inverse=True)  # a long chain's end is asked once by each rank
    other, total = take(lists.fetch(spans, distinct), which).T
    targets[ends], distances[ends] = other, total - distances[ends ^ 1] - lists.weights[ends >> 1]
    return reach.ranking()
