"""Distributed sample sort. A key is a row of unsigned 64-bit words, the most significant first."""

import numpy as np

from ..local.native import Array
from ..local.routing import run_starts, take
from .exchange import deliver
from .team import Team

_SAMPLES = 1 << 16  # from all ranks together, so that no rank holds a number that grows as ranks squared
_SAMPLES_PER_RANK = (16, 256)


def comparable(keys: Array) -> Array:
    """A flat array that NumPy orders as the keys are ordered."""
    if keys.shape[1] == 1:
        return keys[:, 0]
    return np.ascontiguousarray(keys, ">u8").view(f"S{8 * keys.shape[1]}")[:, 0]


def sort_order(keys: Array) -> Array:
    """The permutation that sorts keys and keeps equal ones in order."""
    spare = len(keys).bit_length()
    if keys.shape[1] == 1 and len(keys) and int(keys.max()).bit_length() + spare <= 64:
        # Sorting key and index as one word is several times faster than any argsort.
        packed = keys[:, 0] << np.uint64(spare) | np.arange(len(keys), dtype=np.uint64)
        packed.sort()
        return (packed & np.uint64((1 << spare) - 1)).view(np.int64)
    order = np.argsort(keys[:, 0])
    leading = keys[:, 0][order]
    return np.lexsort(keys.T[::-1]) if np.any(leading[1:] == leading[:-1]) else order


def sorted_rows(rows: Array, key_words: int) -> Array:
    """Rows in the order of their keys, and equal ones as given."""
    return take(rows, sort_order(rows[:, :key_words]))


def number_groups(labels: Array) -> tuple[Array, Array]:
    """Number the distinct labels from 0. Returns each item's number, and for each number an item."""
    order = sort_order(labels.view(np.uint64)[:, None])
    starts, numbers = run_starts(labels[order]), np.empty(len(labels), np.int64)
    numbers[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(labels)))
    return numbers, order[starts]


def choose_splitters(team: Team, keys: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """Collective: the size - 1 keys that cut all ranks' sorted keys into parts of about equal weight.

    Each comes with the (rank, index) it was taken from, which breaks ties. With no keys there are none.
    """
    count = int(np.clip(_SAMPLES // team.size, *_SAMPLES_PER_RANK)) if len(keys) else 0
    running = None if weights is None else np.cumsum(weights)
    total = len(keys) if running is None or not count else running[-1]
    # Ranks sample at staggered quantiles: with fewer samples each than ranks, equal ones would clump.
    marks = (np.arange(count) + (team.rank + 0.5) / team.size) * (total / max(count, 1))
    picks = np.minimum(marks.astype(np.int64) if running is None else running.searchsorted(marks), len(keys) - 1)
    origins = np.column_stack([np.full(count, team.rank), picks])
    mine = keys[picks], origins, np.full(count, total / max(count, 1))
    samples, origins, shares = map(np.concatenate, zip(*team.allgather(mine), strict=True))
    if not len(samples):
        return samples, origins
    order = sort_order(samples)
    reached = np.cumsum(shares[order])
    chosen = order[reached.searchsorted(reached[-1] * np.arange(1, team.size) / team.size)]
    return samples[chosen], origins[chosen]


def split(team: Team, keys: Array, weights: Array | None = None, *, part_equals: bool = True) -> Array:
    """Collective: how many of this rank's sorted keys go to each rank."""
    if team.size == 1:
        return np.array([len(keys)])
    splitters, origins = choose_splitters(team, keys, weights)
    if not len(splitters):
        return np.zeros(team.size, np.int64)
    mine, theirs = np.ascontiguousarray(comparable(keys)), comparable(splitters)
    below, through = mine.searchsorted(theirs), mine.searchsorted(theirs, side="right")
    cuts = np.select([team.rank < origins[:, 0], team.rank > origins[:, 0]], [through, below], origins[:, 1] + 1)
    return np.diff(cuts if part_equals else through, prepend=0, append=len(keys))


def sample_sort(
    team: Team, rows: Array, key_words: int, *, keep_sizes: bool = False, part_equals: bool = True
) -> Array:
    """Collective: sort all ranks' rows by their first `key_words` words. Returns this rank's range.

    The ranges are about equal, or with `keep_sizes` as long as what each rank brought. Without
    `part_equals`, all rows with one key end on one rank, in the order of their ranks and then as given.
    """
    rows = sorted_rows(rows, key_words)
    if team.size == 1:
        return rows
    arrived, _ = deliver(team, rows, split(team, rows[:, :key_words], part_equals=part_equals))
    arrived = sorted_rows(arrived, key_words)
    return redistribute(team, arrived, team.starts(len(rows))) if keep_sizes else arrived


def redistribute(team: Team, items: Array, starts: Array) -> Array:
    """Collective: keep the items' global order, and give rank r those from starts[r] to starts[r + 1]."""
    first = team.starts(len(items))[team.rank]
    return deliver(team, items, np.diff(np.clip(starts - first, 0, len(items))))[0]
