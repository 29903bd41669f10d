"""Distributed sample sort. A key is a row of unsigned 64-bit words, the most significant first."""

from typing import NamedTuple

import numpy as np

from ..local.native import Array
from ..local.routing import run_starts, take
from .exchange import deliver
from .team import Team

_SAMPLES = 1 << 16  # from all ranks together, so that no rank holds a number that grows as ranks squared
_FEWEST_SAMPLES = 16  # from one rank
_MOST_SAMPLES = 256  # from one rank: more would hardly even the parts further


class _Samples(NamedTuple):
    keys: Array
    origins: Array  # the rank and the index that each key was taken from
    weights: Array  # of the keys that each stands for


def comparable(keys: Array) -> Array:
    """A flat array that NumPy orders as the keys are ordered."""
    if keys.shape[1] == 1:
        return keys[:, 0]
    big_endian = np.ascontiguousarray(keys, ">u8")  # so its bytes compare as its words do
    return big_endian.view(f"S{8 * keys.shape[1]}")[:, 0]


def sort_order(keys: Array) -> Array:
    """The permutation that sorts keys and keeps equal ones in order."""
    leading = keys[:, 0]
    index_bits = len(keys).bit_length()
    if keys.shape[1] == 1 and len(keys) and int(leading.max()).bit_length() + index_bits <= 64:
        return _order_of_narrow(leading, index_bits)
    order = np.argsort(leading)
    ordered = leading[order]
    if np.any(ordered[1:] == ordered[:-1]):  # the first word does not settle it
        return np.lexsort(keys.T[::-1])
    return order


def _order_of_narrow(words: Array, index_bits: int) -> Array:
    """Sorting key and index as one word is several times faster than any argsort."""
    packed = words << np.uint64(index_bits)
    packed |= np.arange(len(words), dtype=np.uint64)
    packed.sort()
    packed &= np.uint64((1 << index_bits) - 1)
    return packed.view(np.int64)


def sorted_rows(rows: Array, key_words: int) -> Array:
    """Rows in the order of their keys, and equal ones as given."""
    return take(rows, sort_order(rows[:, :key_words]))


def number_groups(labels: Array) -> tuple[Array, Array]:
    """Number the distinct labels from 0. Returns each item's number, and for each number an item."""
    order = sort_order(labels.view(np.uint64)[:, None])
    starts = run_starts(labels[order])
    sizes = np.diff(starts, append=len(labels))
    numbers = np.empty(len(labels), np.int64)
    numbers[order] = np.repeat(np.arange(len(starts)), sizes)
    return numbers, order[starts]


def choose_splitters(team: Team, keys: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """Collective: the size - 1 keys that cut all ranks' sorted keys into parts of about equal weight.

    Each comes with the (rank, index) it was taken from, which breaks ties. With no keys there are none.
    """
    by_rank = team.allgather(_sample(team, keys, weights))
    samples = np.concatenate([part.keys for part in by_rank])
    origins = np.concatenate([part.origins for part in by_rank])
    if not len(samples):
        return samples, origins
    order = sort_order(samples)
    sample_weights = np.concatenate([part.weights for part in by_rank])
    reached = np.cumsum(sample_weights[order])
    goals = reached[-1] * np.arange(1, team.size) / team.size
    chosen = order[reached.searchsorted(goals)]
    return samples[chosen], origins[chosen]


def _sample(team: Team, keys: Array, weights: Array | None) -> _Samples:
    """Some of this rank's sorted keys, at equal steps of weight. Without `weights`, each key weighs 1."""
    if not len(keys):
        return _Samples(keys, np.empty((0, 2), np.int64), np.empty(0))
    count = int(np.clip(_SAMPLES // team.size, _FEWEST_SAMPLES, _MOST_SAMPLES))
    # Ranks sample at staggered quantiles: with fewer samples each than ranks, equal ones would clump.
    steps = np.arange(count) + (team.rank + 0.5) / team.size
    if weights is None:
        step_weight = len(keys) / count
        picks = (steps * step_weight).astype(np.int64)
    else:
        reached = np.cumsum(weights)
        step_weight = reached[-1] / count
        picks = reached.searchsorted(steps * step_weight)
    picks = np.minimum(picks, len(keys) - 1)
    origins = np.column_stack([np.full(count, team.rank), picks])
    return _Samples(keys[picks], origins, np.full(count, step_weight))


def split(team: Team, keys: Array, weights: Array | None = None, *, part_equals: bool = True) -> Array:
    """Collective: how many of this rank's sorted keys go to each rank."""
    if team.size == 1:
        return np.array([len(keys)])
    splitters, origins = choose_splitters(team, keys, weights)
    if not len(splitters):
        return np.zeros(team.size, np.int64)
    mine = np.ascontiguousarray(comparable(keys))
    theirs = comparable(splitters)
    cuts = mine.searchsorted(theirs, side="right")  # after the keys that equal each splitter
    if part_equals:
        # Equal keys are in the order of their ranks and indices, so the cut falls where the splitter came from.
        origin_ranks, origin_indices = origins.T
        before_equals = mine.searchsorted(theirs, side="left")
        cuts = np.where(team.rank > origin_ranks, before_equals, cuts)
        cuts = np.where(team.rank == origin_ranks, origin_indices + 1, cuts)
    return np.diff(cuts, prepend=0, append=len(keys))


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
    counts = split(team, rows[:, :key_words], part_equals=part_equals)
    arrived, _ = deliver(team, rows, counts)
    arrived = sorted_rows(arrived, key_words)
    return redistribute(team, arrived, team.starts(len(rows))) if keep_sizes else arrived


def redistribute(team: Team, items: Array, starts: Array) -> Array:
    """Collective: keep the items' global order, and give rank r those from starts[r] to starts[r + 1]."""
    first = team.starts(len(items))[team.rank]
    cuts = np.clip(starts - first, 0, len(items))
    arrived, _ = deliver(team, items, np.diff(cuts))
    return arrived
