"""How a table lies in memory.

Each rank's *part* is cut into small, independent *segments*. A key's hash picks its owner, its segment there, and
its home slot in that. A part is one window:

    words    one for each segment, which is both its lock and its version
    slots    the segments' slots, end to end; the last, tiny segment is for the key of all zeros

A word is LOCKED while a rank holds it. Otherwise it has the segment's version, which every change raises, and its
number of keys. A slot is a key's words and then a value's. A string is a length and a *place* in its owner's *heap*;
as a key, it has its hash in front. A heap is a second window:

    header   a lock, and how full it is
    map      a bit for each cell
    cells    the strings, each in a row of whole cells
"""

import hashlib
import itertools
import math
from dataclasses import dataclass

import numpy as np

from ...errors import ContigoError
from ..local.native import Array, address, ffi, kernels
from ..rma.team import Team
from ..rma.window import SharedWindow, Window

CELL_BYTES: int = kernels.CELL_BYTES
HEAP_HEADER = np.dtype([(name, np.int64) for name in ("lock", "used", "cursor", "too_long")])
MAP_BITS = 64  # cells for each word of a heap's map

# A segment's share of the keys has a Poisson spread, and a one-sided write cannot go elsewhere if it is full.
_KEYS_PER_SEGMENT = 300  # fewer would need more spare slots; more would make a segment dear to fetch
_PLANNED_DEVIATIONS = 12.0  # the spare slots of a new table, which make its load 0.58
_SAFE_DEVIATIONS = 7.5  # at its capacity: a load of 0.70, at which one segment in 10**13 overflows
_SPARE_SLOTS = 8  # for tiny segments, whose spread is far from normal
_MOST_SEGMENTS = 2**31 - 1  # on all ranks; a batch is sorted by their 32-bit numbers
_CACHE_LINE = 64

_seeds_made = itertools.count(1)


def _whole_lines(size: int) -> int:
    return -(-size // _CACHE_LINE) * _CACHE_LINE


@dataclass(frozen=True)
class Shape:
    """What a slot holds. Words of None mean a string."""

    fixed_key_words: int | None
    fixed_value_words: int | None

    @property
    def string_keys(self) -> bool:
        return self.fixed_key_words is None

    @property
    def string_values(self) -> bool:
        return self.fixed_value_words is None

    @property
    def has_strings(self) -> bool:
        return self.string_keys or self.string_values

    @property
    def key_words(self) -> int:
        return self.fixed_key_words or kernels.STRING_KEY_WORDS

    @property
    def value_words(self) -> int:
        return self.fixed_value_words or kernels.STRING_VALUE_WORDS

    @property
    def row_words(self) -> int:
        return self.key_words + self.value_words

    @property
    def hashed_words(self) -> int:
        """The first words of a key, which decide where it belongs."""
        return self.fixed_key_words or 1


class Part:
    """The slots, planned for `keys` keys on all ranks together. Creating it is collective."""

    def __init__(self, team: Team, shape: Shape, keys: int, kind: type[Window], seed: int | None = None) -> None:
        self.planned = keys
        self.segments = -(-keys // (team.size * _KEYS_PER_SEGMENT))  # on each rank, without the zero key's
        if team.size * (self.segments + 1) > _MOST_SEGMENTS:
            raise ContigoError(f"a table cannot be made for {keys:,} keys: the most is about 600 billion")
        mean = keys / (team.size * self.segments)
        self.segment_slots = math.ceil(mean + _PLANNED_DEVIATIONS * math.sqrt(mean)) + _SPARE_SLOTS
        self.capacity = int(_safe_mean(self.segment_slots) * self.segments * team.size)
        self.seed = _new_seed(team, keys) if seed is None else seed

        word_count = self.segments + 1
        slot_count = self.segments * self.segment_slots + kernels.ZERO_KEY_SLOTS
        self.slots_offset = _whole_lines(8 * word_count)
        self.window = kind(team, self.slots_offset + 8 * slot_count * shape.row_words)
        self._row_words = shape.row_words

    def own_rows(self) -> Array:
        """All this rank's slots, in place."""
        return self.window.local[self.slots_offset :].view(np.uint64).reshape(-1, self._row_words)

    def own_size(self) -> int:
        """This rank's number of keys, while no one-sided call is under way."""
        return kernels.keys_in_part(self.window.local, self.segments + 1)


def _new_seed(team: Team, keys: int) -> int:
    """Collective. It is no other table's, yet the same in each run."""
    name = f"{team.sum(next(_seeds_made))} {keys}"
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little")


def _safe_mean(slots: int) -> float:
    """Solves mean + deviations * sqrt(mean) + spare = slots."""
    half = _SAFE_DEVIATIONS / 2
    return (math.sqrt(half * half + slots - _SPARE_SLOTS) - half) ** 2


class Heap:
    """The strings, planned for `cells` cells on each rank. Creating it is collective.

    It has twice as many, for the holes between strings, and because a new value is stored before the old one goes.
    """

    def __init__(self, team: Team, cells: int, kind: type[Window]) -> None:
        self.planned = cells
        self.cells = -(-2 * cells // MAP_BITS) * MAP_BITS
        self.cells_offset = _whole_lines(HEAP_HEADER.itemsize + self.cells // 8)
        self.window = kind(team, self.cells_offset + self.cells * CELL_BYTES)

    def own_used(self) -> int:
        """The cells that this rank has in use, while no one-sided call is under way."""
        return int(self.window.local[: HEAP_HEADER.itemsize].view(HEAP_HEADER)["used"][0])

    def own_free_end(self) -> int:
        """Likewise the free cells at its end, which any strings can fill without a gap."""
        cell_map = self.window.local[HEAP_HEADER.itemsize : self.cells_offset].view(np.uint64)
        return self.cells - kernels.heap_top(cell_map, self.cells)


class Layout:
    """A part and its heap, with `c`, their description for the kernels."""

    def __init__(self, shape: Shape, part: Part, heap: Heap | None) -> None:
        self.shape = shape
        self.part = part
        self.heap = heap
        self.team = part.window.team

        self.c = ffi.new("table_layout *")
        self.c.key_words = shape.key_words
        self.c.value_words = shape.value_words
        self.c.string_keys = shape.string_keys
        self.c.string_values = shape.string_values
        self.c.ranks = self.team.size
        self.c.segments = part.segments
        self.c.segment_slots = part.segment_slots
        self.c.slots_offset = part.slots_offset
        self.c.seed = part.seed
        self.c.string_hash_mask = self.team.tuning.string_hash_mask
        self.c.parts = self._parts = _within_reach(part.window)
        if heap is not None:
            self.c.heap_cells = heap.cells
            self.c.cells_offset = heap.cells_offset
            self.c.heaps = self._heaps = _within_reach(heap.window)


def _within_reach(window: Window) -> object:
    """A C array with the address of each rank's memory, or NULL where only MPI can reach it."""
    if isinstance(window, SharedWindow):
        addresses = window.addresses
    else:
        addresses = [0] * window.team.size
        addresses[window.team.rank] = address(window.local)
    return ffi.new("uint8_t *[]", [ffi.cast("uint8_t *", start) for start in addresses])
