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

# A tuple's *member* is its vertex, shifted above two bits that say what kind of tuple it is.
_KIND_BITS = 2
_EDGE = 0
_OWN = 1  # each vertex has one such tuple, and in the end its partition is the vertex's label
_REQUEST = 2
MOST_VERTICES = (1 << 60) - 1  # so that a member fits a signed 64-bit word, with a bit to spare

# A bucket is a run of sorted tuples with one key. Ranks tell each other of one as (key, least, greatest).
_NO_BUCKET = np.full(3, -1)


def label_components(team: Team, vertices: Array, edges: Array, variant: str = "balanced") -> tuple[Array, Array]:
    """Collective: some of all ranks' vertices, and the least vertex of the component of each.

    Every vertex of an edge must be among the `vertices` of exactly one rank.
    """
    members = np.concatenate([_members(vertices, _OWN), _members(edges.max(axis=1), _EDGE)])
    partitions = np.concatenate([vertices, edges.min(axis=1)])
    labelled = [np.empty((0, 2), np.int64)]  # rows of vertex and label
    unfinished = team.sum(len(members))
    while unfinished:
        team.meter.count("rounds")
        members, partitions, offers = _sort_by_vertex(team, variant, members, partitions)
        members, partitions, joined, finished = _sort_by_partition(team, variant, members, partitions, offers)
        requests = _requests(partitions, joined)
        unfinished = team.sum(np.count_nonzero(~finished))

        kept = (members & _REQUEST) == 0  # a request lasts for one round
        if variant != "naive" or not unfinished:
            own = np.flatnonzero(finished & ((members & _OWN) != 0))
            labelled.append(np.column_stack([members[own] >> _KIND_BITS, partitions[own]]))
            kept &= ~finished
        partitions = np.concatenate([joined[kept], requests])
        members = np.concatenate([members[kept], _members(requests, _REQUEST)])
    result = np.concatenate(labelled)
    return result[:, 0], result[:, 1]


def components_in_order(vertices: Numbering, edges: Array, variant: str = "balanced") -> Array:
    """Collective: the labels of this rank's vertices."""
    pairs = np.column_stack(label_components(vertices.team, vertices.nodes, edges, variant))
    own_vertices, own_labels = vertices.send(pairs, pairs[:, 0]).T
    labels = np.empty(len(vertices), np.int64)
    labels[own_vertices - vertices.first] = own_labels
    return labels


def _members(vertices: Array, kind: int) -> Array:
    return vertices << _KIND_BITS | kind


def _sort_by_vertex(team: Team, variant: str, members: Array, partitions: Array) -> tuple[Array, Array, Array]:
    """The tuples in their new order, and the *offer* of each.

    An offer is the tuple's candidate, shifted above one bit that says if its vertex is in several partitions.
    """
    rows = _sorted(team, variant, members, partitions)
    members, partitions = rows.T
    team.meter.sample("active nodes", np.count_nonzero(members & _OWN))
    team.meter.sample("tuples", len(members))
    least, greatest = _extremes(team, rows, _KIND_BITS)
    is_shared = least != greatest
    return members, partitions, least << 1 | is_shared


def _sort_by_partition(
    team: Team, variant: str, members: Array, partitions: Array, offers: Array
) -> tuple[Array, Array, Array, Array]:
    """The tuples in their new order; for each, the partition that its own joins, and whether that is finished."""
    rows = _sorted(team, variant, partitions, offers, members)
    partitions, _, members = rows.T
    least, greatest = _extremes(team, rows, 0)
    stay_unshared = partitions << 1  # the offer of a vertex that is in this partition alone
    finished = (least == stay_unshared) & (greatest == stay_unshared)
    return members, partitions, least >> 1, finished


def _requests(partitions: Array, joined: Array) -> Array:
    """The distinct partitions that others have joined."""
    firsts = run_starts(partitions)
    movers = firsts[joined[firsts] != partitions[firsts]]
    targets = np.sort(joined[movers])
    return targets[run_starts(targets)]


def _sorted(team: Team, variant: str, *columns: Array) -> Array:
    """Collective: rows of these columns, sorted by the first."""
    rows = np.column_stack(columns).view(np.uint64)
    return sample_sort(team, rows, 1, keep_sizes=variant != "balanced").view(np.int64)


def _extremes(team: Team, rows: Array, shift: int) -> tuple[Array, Array]:
    """For each row, the least and greatest second word in its bucket. The key is the first word >> shift.

    A bucket may span ranks, so two scans complete the buckets at the two edges of each rank's rows.
    """
    least = np.empty(len(rows), np.int64)
    greatest = np.empty(len(rows), np.int64)
    kernels.run_extremes(rows, rows.shape[1], len(rows), shift, least, greatest)
    keys = rows[:, 0] >> shift

    def bucket_at(row: int) -> Array:
        return np.array([keys[row], least[row], greatest[row]]) if len(rows) else _NO_BUCKET

    def complete(direction: int, leaving_row: int, entering_row: int) -> None:
        from_others = team.scan(bucket_at(leaving_row), _combine, _NO_BUCKET, direction)
        key, low, high = _combine(from_others, bucket_at(entering_row))
        bucket = slice(keys.searchsorted(key), keys.searchsorted(key, side="right"))
        least[bucket] = low
        greatest[bucket] = high

    complete(direction=+1, leaving_row=-1, entering_row=0)
    complete(direction=-1, leaving_row=0, entering_row=-1)
    return least, greatest


def _combine(earlier: Array, own: Array) -> Array:
    """The bucket that a scan passes on: the later one, with what the earlier one knows of the same key."""
    earlier_key, earlier_least, earlier_greatest = earlier
    key, least, greatest = own
    if key < 0:
        return earlier
    if key != earlier_key:
        return own
    return np.array([key, min(earlier_least, least), max(earlier_greatest, greatest)])
