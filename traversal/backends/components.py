"""Connected components by sorting (Flick, Jain, Pan and Aluru, SC15).

A tuple <partition, candidate, vertex> says that the vertex is in that partition. Each vertex starts in one
of its own, and an edge puts its greater vertex in the lesser one's too. A round is two sample sorts:

    by vertex       the least partition that holds a vertex is the candidate of all the vertex's tuples
    by partition    each partition joins its least candidate

A partition that joined p then adds the request tuple <p, _, p>. In the next round that tuple hears where
vertex p has gone meanwhile, which doubles the pointers and makes the rounds logarithmic. A partition is
finished when no vertex of it is in any other. The variants differ in what they go on sorting:

    naive       everything
    active      unfinished partitions only; each rank keeps as many tuples as it has left
    balanced    unfinished partitions only, spread evenly over the ranks again
"""

import numpy as np

from ...dht.local.native import Array, kernels
from ...dht.local.routing import run_starts
from ...dht.rma.numbering import Numbering
from ...dht.rma.sort import sample_sort
from ...dht.rma.team import Team

VARIANTS = ("naive", "active", "balanced")

# A tuple's member is its vertex, shifted, and what kind of tuple it is: an edge's, or
_OWN, _REQUEST = 1, 2
_KIND_BITS = 2
_NO_BUCKET = np.full(3, -1)


def label_components(team: Team, vertices: Array, edges: Array, variant: str = "balanced") -> tuple[Array, Array]:
    """Collective: some of all ranks' vertices, and the least vertex of the component of each.

    Every vertex of an edge must be among the `vertices` of exactly one rank.
    """
    members = np.concatenate([vertices << _KIND_BITS | _OWN, edges.max(axis=1) << _KIND_BITS])
    partitions = np.concatenate([vertices, edges.min(axis=1)])
    finished = [np.empty((0, 2), np.int64)]
    unfinished = team.sum(len(members))
    while unfinished:
        team.meter.count("rounds")
        rows = _sorted(team, variant, members, partitions)
        members, partitions = rows.T
        team.meter.sample("active nodes", np.count_nonzero(members & _OWN))
        team.meter.sample("tuples", len(members))
        least, greatest = _extremes(team, rows, _KIND_BITS)
        offers = 2 * least + (least != greatest)  # a candidate, and whether its vertex is still shared

        rows = _sorted(team, variant, partitions, offers, members)
        partitions, _, members = rows.T
        least, greatest = _extremes(team, rows, 0)
        done = greatest == 2 * partitions
        done &= least == greatest
        firsts = run_starts(partitions)
        requests = np.sort(least[firsts[least[firsts] >> 1 != partitions[firsts]]] >> 1)
        requests = requests[run_starts(requests)]
        unfinished = team.sum(len(done) - np.count_nonzero(done))
        kept = members & _REQUEST == 0
        if variant != "naive" or not unfinished:
            own = np.flatnonzero(done & (members & _OWN != 0))
            finished.append(np.column_stack([members[own] >> _KIND_BITS, partitions[own]]))
            kept &= ~done
        partitions = np.concatenate([least[kept] >> 1, requests])
        members = np.concatenate([members[kept], requests << _KIND_BITS | _REQUEST])
    result = np.concatenate(finished)
    return result[:, 0], result[:, 1]


def components_in_order(vertices: Numbering, edges: Array, variant: str = "balanced") -> Array:
    """Collective: the labels of this rank's vertices."""
    pairs = np.column_stack(label_components(vertices.team, vertices.nodes, edges, variant))
    pairs, labels = vertices.send(pairs, pairs[:, 0]), np.empty(len(vertices), np.int64)
    labels[pairs[:, 0] - vertices.first] = pairs[:, 1]
    return labels


def _sorted(team: Team, variant: str, *columns: Array) -> Array:
    rows = sample_sort(team, np.column_stack(columns).view(np.uint64), 1, keep_sizes=variant != "balanced")
    return rows.view(np.int64)


def _extremes(team: Team, rows: Array, shift: int) -> tuple[Array, Array]:
    """For each row, the least and greatest second word in its bucket. Two scans join buckets that span ranks."""
    least, greatest = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    kernels.run_extremes(rows, rows.shape[1], len(rows), shift, least, greatest)
    keys = rows[:, 0] >> shift

    def bucket(at: int) -> Array:
        return np.array([keys[at], least[at], greatest[at]]) if len(rows) else _NO_BUCKET

    for direction, leaving, entering in ((1, -1, 0), (-1, 0, -1)):
        key, low, high = _combine(team.scan(bucket(leaving), _combine, _NO_BUCKET, direction), bucket(entering))
        span = slice(keys.searchsorted(key), keys.searchsorted(key, side="right"))
        least[span], greatest[span] = low, high
    return least, greatest


def _combine(earlier: Array, own: Array) -> Array:
    """Buckets are (key, least, greatest), and the key of none is -1."""
    if earlier[0] != own[0]:
        return own if own[0] >= 0 else earlier
    return np.array([own[0], min(earlier[1], own[1]), max(earlier[2], own[2])])
