"""Chains as connected components (Flick et al., SC15): label them by sorting, then order each on one rank."""

import numpy as np

from ...dht.local.native import Array
from ...dht.local.routing import take
from ...dht.rma.sort import sample_sort, sort_order
from .components import label_components
from .lists import Lists, Ranking, rank_gathered

# The columns of a node on its way to the rank that orders its chain. Its two links come last.
_LABEL, _NODE, _WEIGHT, _LINKS = range(4)


def sort(lists: Lists, *, variant: str = "balanced") -> Ranking:
    linked = lists.linked()
    nodes = linked + lists.first
    edges = _edges(nodes, take(lists.links, linked))
    vertices, labels = label_components(lists.team, nodes, edges, variant)

    rows = _whole_chains(lists, vertices, labels)
    gathered = np.ascontiguousarray(rows[:, _NODE])
    ranking = rank_gathered(gathered, rows[:, _LINKS:], rows[:, _WEIGHT])
    return lists.settle(gathered, ranking)


def _edges(nodes: Array, links: Array) -> Array:
    """Each link once, from its lesser node."""
    neighbours = links >> 1
    row, side = np.nonzero(neighbours > nodes[:, None])
    return np.column_stack([nodes[row], neighbours[row, side]])


def _whole_chains(lists: Lists, vertices: Array, labels: Array) -> Array:
    """Collective: bring all the nodes of each chain to one rank. Returns their rows, in the order of the nodes."""
    weights_and_links = np.column_stack([lists.weights, lists.links])
    described = lists.fetch(weights_and_links, np.ascontiguousarray(vertices))
    rows = np.column_stack([labels, vertices, described]).view(np.uint64)
    rows = sample_sort(lists.team, rows, 1, part_equals=False)  # by _LABEL
    by_node = sort_order(rows[:, _NODE, None])
    return take(rows, by_node).view(np.int64)
