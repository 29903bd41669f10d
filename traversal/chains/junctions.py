"""Which k-mers overlap. They do where they meet in a junction, a (k-1)-mer, so junctions are matched up.

Each junction goes to an owner by its hash, and there into a partition small enough to match in cache. The
answer, a byte that says who meets there, goes back the way the junction came.
"""

import numpy as np

from ...dht.local.native import Array, kernels
from ...dht.local.routing import Route, slices
from ...dht.local.slots import hash_owners
from ...dht.rma.exchange import deliver
from ...dht.rma.team import Team

_JUNCTIONS_PER_PARTITION, _MOST_PARTITIONS = 1 << 15, 1024


def overlap_masks(team: Team, nodes: Array, k: int) -> Array:
    """Collective: for each k-mer, the mask of the bases that lead to a k-mer of any rank."""
    partitions = min(team.sum(len(nodes)) // team.size // _JUNCTIONS_PER_PARTITION + 1, _MOST_PARTITIONS)
    words, sent, held = nodes.shape[1], [], []
    for run in team.in_step(slices(len(nodes), max(1, team.tuning.batch_rows // 4)), slice(0, 0)):
        count = run.stop - run.start
        rows, places = np.empty((2 * count, words + 1), np.uint64), np.empty(2 * count, np.int32)
        rows = rows[: kernels.list_junctions(nodes[run], count, k, rows, places)]
        outward = Route(hash_owners(rows, words, team.size), team.size)
        rows, senders = deliver(team, outward.arrange(rows), outward.counts)
        inward = Route(hash_owners(rows, words, team.size * partitions) - team.rank * partitions, partitions)
        sent.append((run, places, outward, senders))
        held.append((inward, inward.arrange(rows), np.empty(len(rows), np.uint8)))

    for partition in range(partitions if held else 0):
        spans = [slice(*inward.starts[partition : partition + 2]) for inward, _, _ in held]
        rows = np.concatenate([rows[span] for (_, rows, _), span in zip(held, spans, strict=True)])
        index, met = np.zeros(4 << len(rows).bit_length(), np.uint32), np.empty(len(rows), np.uint8)
        kernels.match_junctions(rows, len(rows), k, index, len(index), met)
        for (_, _, answers), span in zip(held, spans, strict=True):
            answers[span], met = met[: span.stop - span.start], met[span.stop - span.start :]
        team.poll()

    masks = np.empty(len(nodes), np.uint8)
    for (run, places, outward, senders), (inward, _, answers) in zip(sent, held, strict=True):
        met = outward.restore(deliver(team, inward.restore(answers), senders)[0])
        kernels.masks_of_junctions(met, places, run.stop - run.start, masks[run])
    return masks
