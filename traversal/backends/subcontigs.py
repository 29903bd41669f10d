"""What the walkers share, in two windows, and how their subcontigs add up to chains.

For each node:       its used flag, which is 0 or 1 + the subcontig that claimed it (compare-and-swap)
                     its two links and its weight (read only)
For each subcontig:  its lock (compare-and-swap)
                     its holder, 1 + the subcontig that it is now part of, or 0 (swap and load)
                     its SUMMARY (under the lock: its own rank stores it, and any rank gets it)

A subcontig has coordinates of its own, in which its seed runs from 0 to the seed's weight.
"""

import numpy as np

from ...dht.local.native import Array
from ...dht.rma.locks import try_lock, unlock
from ...dht.rma.window import Window
from .lists import Lists, Ranking

ACTIVE, ABORTED = 0, 1  # a COMPLETE subcontig has no neighbour, so nobody reads its state
NOBODY = -1

NODE = np.dtype(
    [("left", np.int64), ("weight", np.int64), ("right", np.int64)]
)  # a walker reads two neighbours of these
_TWO_WORDS = np.dtype((np.int64, 2))
SUMMARY = np.dtype(
    [
        ("state", np.int64),
        ("tips", np.int64, 2),  # on the left and on the right: its own outermost end,
        ("nexts", np.int64, 2),  # the end that this joins, or -1,
        ("claimers", np.int64, 2),  # the subcontig in that outermost node's flag,
        ("bounds", np.int64, 2),  # and the coordinate there
    ]
)
SIDE_FIELDS = ("tips", "nexts", "claimers", "bounds")
_LOCK, _HOLDER, _SUMMARY = 0, 8, 16
_RECORD_BYTES = _SUMMARY + SUMMARY.itemsize


class Shared:
    """Creating and freeing it are collective; all else is one-sided. Subcontigs are numbered like nodes."""

    def __init__(self, lists: Lists) -> None:
        self._lists, self._counts, self.made = lists, np.diff(lists.starts), 0
        self._subcontigs = Window(lists.team, len(lists) * _RECORD_BYTES, zeroed=False)
        self._nodes = Window(lists.team, len(lists) * (8 + NODE.itemsize))
        own = self._nodes.local[8 * len(lists) :].view(NODE)
        (own["left"], own["right"]), own["weight"] = lists.links.T, lists.weights
        self._nodes.end_phase()

    def free(self) -> None:
        self._nodes.free()
        self._subcontigs.free()

    def new_subcontigs(self, count: int) -> Array:
        """Unlocked, ACTIVE and their own holders. No other rank knows them until they claim a node."""
        self._subcontigs.local[self.made * _RECORD_BYTES : (self.made + count) * _RECORD_BYTES] = 0
        self._subcontigs.sync()
        self.made += count
        return self._lists.first + np.arange(self.made - count, self.made)

    def claim(self, nodes: Array, subcontigs: Array) -> Array:
        """Swap each subcontig in as a node's used flag. Returns who had the node before, or NOBODY."""
        owners, indices = self._locate(nodes)
        return self._nodes.compare_swap(owners, 8 * indices, 0, subcontigs + 1) - 1

    def used(self) -> Array:
        """Which of this rank's nodes are claimed by now."""
        return self._nodes.load_own(0, len(self._lists)) != 0

    def through(self, ends: Array) -> tuple[Array, Array]:
        """For each end by which a node is entered: the end that its other side joins, and its weight."""
        owners, indices = self._locate(ends >> 1)
        places = 8 * (self._counts[owners] + 3 * indices + (~ends & 1))
        words = self._nodes.gather(owners, places, _TWO_WORDS)
        side = ends & 1
        return np.where(side, words[:, 0], words[:, 1]), np.where(side, words[:, 1], words[:, 0])

    def try_lock(self, subcontigs: Array, walkers: Array) -> Array:
        return try_lock(self._subcontigs, *self._field(subcontigs, _LOCK), walkers + 1)

    def unlock(self, subcontigs: Array, walkers: Array) -> None:
        unlock(self._subcontigs, *self._field(subcontigs, _LOCK), walkers + 1)

    def holders(self, subcontigs: Array) -> Array:
        pointers = self._subcontigs.load(*self._field(subcontigs, _HOLDER))
        return np.where(pointers, pointers - 1, subcontigs)

    def redirect(self, subcontigs: Array, holders: Array) -> None:
        self._subcontigs.swap(*self._field(subcontigs, _HOLDER), holders + 1)

    def summaries(self, subcontigs: Array) -> Array:
        return self._subcontigs.gather(*self._field(subcontigs, _SUMMARY), SUMMARY)

    def abort(self, subcontigs: Array, sides: Array) -> None:
        """Publish the summaries of subcontigs that were made here, for whoever next holds their locks."""
        words = self._subcontigs.local.view(np.int64).reshape(-1, _RECORD_BYTES // 8)[:, _SUMMARY // 8 :]
        words[subcontigs - self._lists.first] = np.column_stack([np.full(len(subcontigs), ABORTED), *sides])
        self._subcontigs.sync()

    def _locate(self, numbers: Array) -> tuple[Array, Array]:
        owners = self._lists.owners(numbers)
        return owners, numbers - self._lists.starts[owners]

    def _field(self, subcontigs: Array, field: int) -> tuple[Array, Array]:
        owners, indices = self._locate(subcontigs)
        return owners, indices * _RECORD_BYTES + field


class Ledger:
    """What this rank's walkers did, kept to themselves until the walk is over."""

    def __init__(self) -> None:
        self._claims: list[tuple[Array, ...]] = [(*np.empty((4, 0), np.int64), np.empty(0, bool))]
        self._mappings = [np.empty((0, 6), np.int64)]

    def claimed(self, subcontigs: Array, nodes: Array, starts: Array, weights: Array, flipped: Array) -> None:
        self._claims.append((subcontigs, nodes, starts, weights, flipped))

    def attached(self, children: Array, parents: Array, shifts: Array, signs: Array) -> None:
        """A child's coordinate x is shift + sign * x in its parent."""
        self._map(children, parents, shifts, signs, NOBODY, False)

    def completed(self, subcontigs: Array, left_bounds: Array, labels: Array, cyclic: bool) -> None:
        self._map(subcontigs, NOBODY, -left_bounds, 1, labels, cyclic)

    def _map(self, subcontigs: Array, *columns: Array | int) -> None:
        rows = np.empty((len(subcontigs), 6), np.int64)
        for i, column in enumerate((subcontigs, *columns)):
            rows[:, i] = column
        self._mappings.append(rows)

    def ranking(self, lists: Lists, subcontig_count: int) -> Ranking:
        """Collective: follow each subcontig to the COMPLETE one that holds it, by pointer jumping."""
        arrived = np.concatenate(self._mappings)
        arrived = lists.send(arrived, arrived[:, 0])
        mappings = np.full((subcontig_count, 5), NOBODY)
        mappings[arrived[:, 0] - lists.first] = arrived[:, 1:]
        parents, shifts, signs, labels, cyclic = mappings.T
        while lists.total(len(inner := np.flatnonzero(parents >= 0))):
            above = lists.fetch(mappings, parents[inner])
            above[:, 1] += above[:, 2] * shifts[inner]
            above[:, 2] *= signs[inner]
            mappings[inner] = above
        subcontigs, nodes, starts, weights, flipped = map(np.concatenate, zip(*self._claims, strict=True))
        own = subcontigs - lists.first
        turned = signs[own] < 0
        offsets = shifts[own] + np.where(turned, -starts - weights, starts)
        return lists.settle(nodes, Ranking(labels[own], offsets, flipped ^ turned, cyclic[own]))
