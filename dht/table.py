"""The distributed hash table itself, on rows of 64-bit words. `HashMap` adds dtypes and checks.

Owners write their own part of the window, with no races and no messages beyond the exchange that brings
them their rows. Between those collective phases any rank reads any part with gets, unaided.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterable
from itertools import chain

import numpy as np

from .local.native import Array, kernels
from .local.routing import Route, offsets_of, take
from .local.slots import Combine, Slots, capacity_for, hash_owners
from .rma.exchange import deliver, exchange
from .rma.sketches import HyperLogLog
from .rma.team import Team
from .rma.window import Window

Placement = Callable[[Array], Array]  # keys to owners

_FIRST_PROBE_SLOTS = 4
# An element of an indexed get costs about as much as this many bytes of a contiguous one.
_BYTES_PER_INDEXED_GET = 512


class Table:
    """Creating it is collective. `expected` is how many keys this rank will own, if that is known."""

    def __init__(
        self, team: Team, key_words: int, row_words: int, expected: int = 0, placement: Placement | None = None
    ) -> None:
        self.team, self.key_words, self.row_words = team, key_words, row_words
        self._placement = placement
        self.window, self.slots, self._capacities = self._allocate(capacity_for(expected))

    def free(self) -> None:
        self.window.free()

    def owners(self, rows: Array) -> Array:
        if self.team.size == 1:
            return np.zeros(len(rows), np.int32)
        if self._placement is not None:
            return self._placement(np.ascontiguousarray(rows[:, : self.key_words]))
        return hash_owners(rows, self.key_words, self.team.size)

    # Collective writes

    def insert(self, batches: Iterable[Array], *, replace: bool = False, combine: Combine | None = None) -> None:
        """Apply all ranks' rows, in the order of the ranks and then of the rows.

        They come in batches so that only the owner ever holds them all.
        """
        arrived: list[tuple[int, Array]] = []
        for rows in self.team.in_step(batches, np.empty((0, self.row_words), np.uint64)):
            route = Route(self.owners(rows), self.team.size)
            rows, counts = deliver(self.team, route.arrange(rows), route.counts)
            starts = offsets_of(counts)
            arrived += [(rank, rows[starts[rank] : starts[rank + 1]]) for rank in np.flatnonzero(counts).tolist()]
        parts = deque(rows for _, rows in sorted(arrived, key=lambda part: part[0]))
        del arrived
        capacity = self._capacity_with(parts)
        while True:
            if self.team.sum(capacity > self.slots.capacity):
                self._resize(capacity)
            while parts and (done := self.slots.insert(parts[0], replace=replace, combine=combine)) == len(parts[0]):
                parts.popleft()
            if parts:  # the estimate was low
                parts[0], capacity = parts[0][done:], 2 * self.slots.capacity
            self.window.sync()
            if not self.team.sum(len(parts)):
                return self.window.sync()

    def reserve(self, keys: int) -> None:
        """Make room for this many keys on this rank."""
        self._resize(max(capacity_for(keys), self.slots.capacity))

    def fill(self, batches: Iterable[Array]) -> None:
        """Insert this rank's own rows, with no messages. They must be no more than it expected."""
        for rows in batches:
            if self.slots.insert(rows) < len(rows):
                raise RuntimeError("more keys than the table was made for")
            self.team.poll()
        self.window.end_phase()

    def erase(self, keys: Array) -> int:
        """Returns how many keys this rank lost."""
        return self.erase_own(exchange(self.team, keys, self.owners(keys)))

    def erase_own(self, keys: Array) -> int:
        self.window.end_phase()
        erased = self.slots.erase(keys)
        self.window.end_phase()
        return erased

    def _capacity_with(self, parts: Collection[Array]) -> int:
        """The capacity to hold these rows too. They may repeat each other and the table, so ask a sketch."""
        if sum(map(len, parts)) <= max(self.slots.room, self.slots.size // 2):  # at worst, one doubling will do
            return self.slots.capacity
        sketch = HyperLogLog()
        for rows in chain(parts, self.slots.export(self.team.tuning.batch_rows)):
            sketch.add(rows, self.key_words)
        distinct = sketch.estimate()
        if distinct <= self.slots.size + self.slots.room:
            return self.slots.capacity
        return max(capacity_for(distinct), 2 * self.slots.capacity)

    def _allocate(self, capacity: int) -> tuple[Window, Slots, Array]:
        window = Window(self.team, (capacity + 1) * self.row_words * 8)
        slots = Slots(window.local.view(np.uint64).reshape(-1, self.row_words), self.key_words)
        return window, slots, np.diff(self.team.starts(capacity))

    def _resize(self, capacity: int) -> None:
        window, slots, capacities = self._allocate(capacity)
        for rows in self.slots.export(self.team.tuning.batch_rows):
            slots.insert(rows)
        window.succeed(self.window)
        self.window, self.slots, self._capacities = window, slots, capacities

    # One-sided reads

    def find(self, keys: Array) -> tuple[Array, Array, Array]:
        """Each key's owner, its slot there (negative if it is absent), and its value (zero if absent)."""
        owners = self.owners(keys)
        route = Route(owners, self.team.size)
        keys = route.arrange(keys)
        slots = np.full(len(keys), kernels.SLOT_PENDING, np.int64)
        values = np.empty((len(keys), self.row_words - self.key_words), np.uint64)
        nexts = np.empty(len(keys), np.int64)
        for owner, group in route.groups():
            if owner == self.team.rank:
                self.window.sync()
                self.slots.find_into(keys[group], slots[group], values[group])
                continue
            kernels.slots_home(self._layout(owner), keys[group], len(keys[group]), nexts[group])
            if len(keys[group]) * _BYTES_PER_INDEXED_GET > self._capacities[owner] * self.row_words * 8:
                self._probe_segments(owner, keys[group], nexts[group], slots[group], values[group])
        self._probe_runs(route, keys, nexts, slots, values)
        self.team.meter.count("finds", len(keys))
        return owners, route.restore(slots), route.restore(values)

    def value_offsets(self, slots: Array) -> Array:
        """Where in its owner's window each slot's value lies."""
        return (slots * self.row_words + self.key_words) * 8

    def _layout(self, owner: int) -> tuple[int, int, int]:
        return int(self._capacities[owner]), self.key_words, self.row_words

    def _probe_segments(self, owner: int, keys: Array, nexts: Array, slots: Array, values: Array) -> None:
        """For many keys of one owner: copy its part a cache-sized segment at a time, and search that."""
        shift = max(2, (self.team.tuning.segment_bytes // (self.row_words * 8)).bit_length() - 1)
        total = int(self._capacities[owner]) + 1
        route = Route(nexts >> shift, (total >> shift) + 1)
        keys, at = route.arrange(keys), route.arrange(nexts)
        found, fetched = np.empty_like(slots), np.empty_like(values)
        buffer = np.empty((min(1 << shift, total), self.row_words), np.uint64)
        for segment, group in route.groups():
            first = segment << shift
            copy = buffer[: total - first]
            self.window.get(copy, owner, first * self.row_words * 8)
            self.window.flush()
            search = keys[group], len(keys[group]), at[group], found[group], fetched[group]
            kernels.slots_probe(self._layout(owner), copy, np.array([first]), len(copy), True, *search)
        nexts[:], slots[:], values[:] = route.restore(at), route.restore(found), route.restore(fetched)

    def _probe_runs(self, route: Route, keys: Array, nexts: Array, slots: Array, values: Array) -> None:
        """For the keys still pending: fetch a short run of slots each, with one indexed get an owner."""
        pending, length = np.flatnonzero(slots == kernels.SLOT_PENDING), _FIRST_PROBE_SLOTS
        while len(pending):
            owners = np.searchsorted(route.starts, pending, side="right") - 1
            at, wanted = nexts[pending], take(keys, pending)
            firsts = np.minimum(at, self._capacities[owners] + 1 - length)
            run = np.dtype((np.uint64, (length * self.row_words,)))
            copies = self.window.gather(owners, firsts * self.row_words * 8, run)
            found, fetched = slots[pending], take(values, pending)
            for owner, group in Route(owners, self.team.size).groups():
                search = wanted[group], len(at[group]), at[group], found[group], fetched[group]
                kernels.slots_probe(self._layout(owner), copies[group], firsts[group], length, False, *search)
            nexts[pending], slots[pending], values[pending] = at, found, fetched
            pending, length = pending[found == kernels.SLOT_PENDING], min(2 * length, 16)
