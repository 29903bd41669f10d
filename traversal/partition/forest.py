"""A union-find on one rank, which boils any number of edges down to fewer than they have vertices."""

import numpy as np

from ...dht.local.native import Array, kernels
from ...dht.local.routing import slices
from ...dht.local.slots import Slots

_STEP = 1 << 13  # edges at a time: their slots are still in cache when they are united


class Forest:
    """Vertices are any numbers that are not negative. Each has a slot of a hash table, and there a parent slot."""

    def __init__(self) -> None:
        self._start_anew(0)

    def __len__(self) -> int:
        return self._slots.size

    def add(self, edges: Array) -> None:
        for run in slices(len(edges), _STEP):
            keys = (edges[run] + 1).view(np.uint64).reshape(-1, 1)  # the key 0 is not stored as itself
            if len(keys) > self._slots.room:
                self._grow()
            self._slots.insert(keys)
            kernels.unite(self._parents, self._slots.rows, self._slots.locate(keys), len(keys) // 2)

    def edges(self) -> Array:
        """From each vertex to the least one that it is connected to, but for those themselves."""
        edges = np.empty((len(self), 2), np.int64)
        count = kernels.list_stars(self._parents, self._slots.rows, len(self._parents), edges)
        return edges[:count] - 1

    def _grow(self) -> None:
        """Slots move in a larger table, so the trees are built again."""
        earlier = self.edges()
        needed = len(self) + 2 * _STEP
        self._start_anew(2 * needed)
        self.add(earlier)

    def _start_anew(self, vertices: int) -> None:
        self._slots = Slots.private(vertices, 1, 1)
        self._parents = np.arange(len(self._slots.rows))
