"""Which k-mers overlap. They do where they meet in a junction, a (k-1)-mer, so junctions are matched up.

Each junction goes to an owner by its hash, and there into a partition small enough to match in cache. The
answer, a byte that says who meets there, goes back the way the junction came.
"""

from typing import NamedTuple

import numpy as np

from ...dht.local.native import Array, kernels
from ...dht.local.routing import Route, slices
from ...dht.local.slots import hash_owners
from ...dht.rma.exchange import deliver
from ...dht.rma.team import Team

_JUNCTIONS_PER_PARTITION = 1 << 15  # their rows and their index fit the second-level cache
_MOST_PARTITIONS = 1024  # grouping rows into more would itself miss the cache
_BATCH_SHARE = 4  # a k-mer makes up to two rows, and each is copied on its way; so take fewer k-mers than rows


class _Batch(NamedTuple):
    """One exchange of junctions, as this rank sent and received it."""

    run: slice  # the k-mers whose junctions it sent
    places: Array  # for each of their sides, its row among those sent: see junctions.c
    outward: Route  # of the rows sent, by owner
    senders: Array  # how many rows came from each rank
    inward: Route  # of the rows that came, by partition
    rows: Array  # those rows, arranged by partition
    answers: Array  # a byte for each

    def span(self, partition: int) -> slice:
        return slice(self.inward.starts[partition], self.inward.starts[partition + 1])


def overlap_masks(team: Team, nodes: Array, k: int) -> Array:
    """Collective: for each k-mer, the mask of the bases that lead to a k-mer of any rank."""
    mean_count = team.sum(len(nodes)) // team.size
    partitions = min(mean_count // _JUNCTIONS_PER_PARTITION + 1, _MOST_PARTITIONS)
    runs = slices(len(nodes), max(1, team.tuning.batch_rows // _BATCH_SHARE))
    batches = [_send(team, nodes, run, k, partitions) for run in team.in_step(runs, slice(0, 0))]

    for partition in range(partitions if batches else 0):
        _match(batches, partition, k)
        team.poll()

    masks = np.empty(len(nodes), np.uint8)
    for batch in batches:
        answers, _ = deliver(team, batch.inward.restore(batch.answers), batch.senders)
        run_masks = masks[batch.run]
        kernels.masks_of_junctions(batch.outward.restore(answers), batch.places, len(run_masks), run_masks)
    return masks


def _send(team: Team, nodes: Array, run: slice, k: int, partitions: int) -> _Batch:
    count = run.stop - run.start
    words = nodes.shape[1]
    rows = np.empty((2 * count, words + 1), np.uint64)
    places = np.empty(2 * count, np.int32)
    listed = kernels.list_junctions(nodes[run], count, k, rows, places)
    rows = rows[:listed]
    outward = Route(hash_owners(rows, words, team.size), team.size)
    rows, senders = deliver(team, outward.arrange(rows), outward.counts)
    # The same hash, cut finer: each rank's range of hashes is its `partitions` ranges.
    own_partitions = hash_owners(rows, words, team.size * partitions) - team.rank * partitions
    inward = Route(own_partitions, partitions)
    return _Batch(run, places, outward, senders, inward, inward.arrange(rows), np.empty(len(rows), np.uint8))


def _match(batches: list[_Batch], partition: int, k: int) -> None:
    """Fill in the answers of one partition, in all batches."""
    rows = np.concatenate([batch.rows[batch.span(partition)] for batch in batches])
    index = np.zeros(4 << len(rows).bit_length(), np.uint32)  # under a quarter full, so few probes go on
    answers = np.empty(len(rows), np.uint8)
    kernels.match_junctions(rows, len(rows), k, index, len(index), answers)
    for batch in batches:
        own = batch.answers[batch.span(partition)]
        own[:] = answers[: len(own)]
        answers = answers[len(own) :]
