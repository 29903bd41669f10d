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

from ..dht.native import Array
from ..dht.numbering import Numbering
from ..dht.routing import run_starts, take
from ..dht.sort import sample_sort
from ..dht.team import Team

VARIANTS = ("naive", "active", "balanced")

# A tuple is three words, with the one that is sorted by in front. The last is its vertex, shifted, and:
_OWN, _REQUEST = 1, 2
_KIND_BITS = 2
_NO_BUCKET = np.full(3, -1)


def label_components(
    team: Team, vertices: Array, edges: Array, variant: str = "balanced"
) -> tuple[Array, Array]:
    """Collective: some of all ranks' vertices, and the least vertex of the component of each.

    Every vertex of an edge must be among the `vertices` of exactly one rank.
    """
    members = np.concatenate([vertices << _KIND_BITS | _OWN, edges.max(axis=1) << _KIND_BITS])
    partitions = np.concatenate([vertices, edges.min(axis=1)])
    finished = [np.empty((0, 2), np.int64)]
    unfinished = team.sum(len(members))
    while unfinished:
        team.meter.count("rounds")
        _, partitions, members = _sorted(team, variant, members >> _KIND_BITS, partitions, members)
        team.meter.count("tuples sorted", 2 * len(members))
        team.meter.sample("active nodes", np.count_nonzero(members & _OWN))
        team.meter.sample("tuples", len(members))
        least, greatest = _extremes(team, members >> _KIND_BITS, partitions)
        offers = 2 * least + (least != greatest)  # a candidate, and whether its vertex is still shared

        partitions, offers, members = _sorted(team, variant, partitions, offers, members)
        least, greatest = _extremes(team, partitions, offers)
        done = (least == greatest) & (least == 2 * partitions)
        movers = run_starts(partitions)
        requests = np.unique(least[movers[least[movers] >> 1 != partitions[movers]]] >> 1)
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
    return rows.view(np.int64).T


def _extremes(team: Team, keys: Array, values: Array) -> tuple[Array, Array]:
    """For each tuple, the least and greatest value in its bucket. Two scans join buckets that span ranks."""
    starts = run_starts(keys)
    buckets = np.column_stack(
        [keys[starts], np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)]
    )
    for direction, leaving, entering in ((1, -1, 0), (-1, 0, -1)):
        carried = team.scan(
            buckets[leaving].copy() if len(keys) else _NO_BUCKET, _combine, _NO_BUCKET, direction
        )
        if len(keys):
            buckets[entering] = _combine(carried, buckets[entering])
    which = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(keys)))
    return take(buckets[:, 1], which), take(buckets[:, 2], which)


def _combine(earlier: Array, own: Array) -> Array:
    """Buckets are (key, least, greatest), and the key of none is -1."""
    if earlier[0] != own[0]:
        return own if own[0] >= 0 else earlier
    return np.array([own[0], min(earlier[1], own[1]), max(earlier[2], own[2])])
