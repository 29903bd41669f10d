"""List ranking and connected components on plain integer arrays."""

import numpy as np
from numpy.typing import ArrayLike

from ...dht.local.native import Array
from ...dht.local.slots import hash_owners
from ...dht.rma.exchange import ask
from ...dht.rma.mpi import MPI
from ...dht.rma.numbering import Numbering
from ...dht.rma.sort import number_groups
from ...dht.rma.team import Team
from ...errors import UsageError
from .components import VARIANTS, components_in_order
from .lists import NO_LINK, Backend, Lists, Ranking
from .registry import resolve

_NO_HEAD = np.iinfo(np.int64).max


def rank_lists(
    comm: MPI.Intracomm | None,
    successors: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    backend: str | Backend = "mep",
) -> tuple[Array, Array, Array]:
    """Collective: for each node, the head of its list, its distance from there, and whether it is on a cycle.

    Nodes are numbered across the ranks in order, and each rank gives the successors of its own, -1 for none.
    A distance is the sum of the positive `weights` of the nodes before. A cycle's head is its least node.
    """
    with Team(comm) as team:
        run, nexts = resolve(backend), _integers(successors, "successors", 1)
        sizes = np.ones_like(nexts) if weights is None else _integers(weights, "weights", 1)
        if len(sizes) != len(nexts) or sizes.min(initial=1) < 1:
            raise UsageError("there must be one positive weight for each node")
        lists = linked_lists(Numbering(team, team.starts(len(nexts))), nexts, sizes)
        return from_heads(lists, run(lists))


def connected_components(
    comm: MPI.Intracomm | None, vertex_count: int, edges: ArrayLike, *, variant: str = "balanced"
) -> Array:
    """Collective: the least vertex of each vertex's component. Each rank gives any edges, as an (n, 2) array.

    Each rank gets the labels of an equal range of the vertices, in the order of the ranks.
    """
    with Team(comm) as team:
        pairs = _integers(edges, "edges", 2)
        if variant not in VARIANTS:
            raise UsageError(f"variant must be one of {', '.join(VARIANTS)}, not {variant!r}")
        if len(set(team.allgather((int(vertex_count), variant)))) > 1 or not 0 <= vertex_count < 1 << 60:
            raise UsageError("all ranks must give the same vertex_count, which is not negative, and the same variant")
        if pairs.shape[1] != 2 or (len(pairs) and not 0 <= pairs.min() <= pairs.max() < vertex_count):
            raise UsageError(f"an edge must be two vertices from 0 to {vertex_count - 1}")
        return components_in_order(Numbering.even(team, int(vertex_count)), pairs, variant)


def linked_lists(numbers: Numbering, successors: Array, weights: Array) -> Lists:
    """Collective: directed lists as two-sided nodes, whose side 1 faces the successor."""
    if len(successors) and not NO_LINK <= successors.min() <= successors.max() < numbers.starts[-1]:
        raise UsageError(f"a successor must be -1, or a node from 0 to {numbers.starts[-1] - 1}")
    links = np.column_stack([np.full(len(successors), NO_LINK), np.maximum(2 * successors, NO_LINK)])
    pairs = np.column_stack([successors, numbers.nodes])[successors >= 0]
    nodes, predecessors = numbers.send(pairs, pairs[:, 0]).T
    links[nodes - numbers.first, 0] = 2 * predecessors + 1
    if len(shared := nodes[links[nodes - numbers.first, 0] != 2 * predecessors + 1]):
        raise UsageError(f"node {shared[0]} is the successor of two nodes")
    return Lists(numbers.team, numbers.starts, links, weights)


def from_heads(lists: Lists, ranking: Ranking) -> tuple[Array, Array, Array]:
    """Collective: any backend's ranking of directed lists, in the one form that `rank_lists` returns."""
    labels, offsets, flipped, cyclic = ranking
    places = np.where(flipped, -offsets - lists.weights, offsets)
    may_lead = np.where(cyclic | (lists.links[:, 0] < 0), lists.nodes, _NO_HEAD)

    def answer(rows: Array) -> Array:
        summaries, groups = _by_label(rows)
        return summaries[groups]

    own, groups = _by_label(np.column_stack([labels, may_lead, places, lists.weights]))
    _, heads, origins, totals = ask(lists.team, own, hash_owners(own.view(np.uint64), 1, lists.team.size), answer)[
        groups
    ].T
    return heads.copy(), (places - origins) % totals, np.asarray(cyclic, bool)


def _by_label(rows: Array) -> tuple[Array, Array]:
    """Rows of label, head, head's place and weight: one for each label, with the least head and the sum."""
    groups, examples = number_groups(rows[:, 0].copy())
    result = rows[examples]
    np.minimum.at(result[:, 1], groups, rows[:, 1])
    leading = rows[:, 1] == result[groups, 1]
    result[groups[leading], 2], result[:, 3] = rows[leading, 2], 0
    np.add.at(result[:, 3], groups, rows[:, 3])
    return result, groups


def _integers(values: ArrayLike, name: str, dimensions: int) -> Array:
    array = np.asarray(values)
    if not array.size:
        return np.empty((0, 2)[:dimensions], np.int64)
    if array.dtype.kind not in "iu" or array.ndim != dimensions:
        raise UsageError(f"{name} must be an array of integers with {dimensions} dimension(s)")
    return np.ascontiguousarray(array, np.int64)
