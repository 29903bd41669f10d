"""Chains as connected components (Flick et al., SC15): label them by sorting, then order each on one rank."""

import numpy as np

from ...dht.local.routing import take
from ...dht.rma.sort import sample_sort, sort_order
from .components import label_components
from .lists import Lists, Ranking, rank_gathered


def sort(lists: Lists, *, variant: str = "balanced") -> Ranking:
    team, linked = lists.team, lists.linked()
    nodes, links = linked + lists.first, take(lists.links, linked)
    row, side = np.nonzero(links >> 1 > nodes[:, None])
    vertices, labels = label_components(team, nodes, np.column_stack([nodes[row], links[row, side] >> 1]), variant)

    described = lists.fetch(np.column_stack([lists.weights, lists.links]), np.ascontiguousarray(vertices))
    rows = np.column_stack([labels, vertices, described]).view(np.uint64)
    rows = sample_sort(team, rows, 1, part_equals=False)
    rows = take(rows, sort_order(rows[:, 1:2])).view(np.int64)
    here = np.ascontiguousarray(rows[:, 1])
    return lists.settle(here, rank_gathered(here, rows[:, 3:], rows[:, 2]))
