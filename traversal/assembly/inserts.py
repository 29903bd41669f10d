"""Whether a library's supposed mates are real, and how long its inserts are, from pairs that lie on one contig."""

from typing import NamedTuple

import numpy as np

from ...dht.local.native import Array
from .placing import Placer, lies_inside
from .reads import NO_MATE, Reads, mates_in

_LONGEST_INSERT = 2000
_FEWEST_PAIRS = 10
_FACING_SHARE = 0.7  # of the pairs on one contig. Of unrelated reads, a quarter face each other.
_QUANTILES = (0.01, 0.5, 0.99)
_LEAST_SLACK = 20  # bases beyond the outer quantiles. Short contigs hide long inserts, so there is more:
_SLACK_SHARE = 0.25  # this share of the range between them


class Insert(NamedTuple):
    """From the first base of a read to the first of its mate."""

    shortest: int
    median: int
    longest: int


def measure_inserts(reads: Reads, placer: Placer) -> list[Insert | None]:
    """Collective: for each library its insert size, or None if its reads are single."""
    sample = reads.sample()
    placements = placer.place(sample)
    inside = placements[lies_inside(placements)]
    is_alone = np.bincount(inside["read"], minlength=len(sample))[inside["read"]] == 1
    inside = inside[is_alone]
    inside = inside[np.argsort(inside["read"])]

    one = inside[:-1]
    other = inside[1:]
    mates = mates_in(sample)[one["read"]]
    together = (mates != NO_MATE) & (mates == other["read"]) & (one["contig"] == other["contig"])
    libraries = sample.rows["library"][one["read"][together]]
    histograms = np.zeros((len(reads.libraries), _LONGEST_INSERT + 1), np.int64)
    np.add.at(histograms, (libraries, _sizes(one[together], other[together])), 1)
    return [_insert_of(histogram) for histogram in reads.team.allreduce(histograms)]


def _sizes(one: Array, other: Array) -> Array:
    """The insert size of each pair, or 0 if its reads do not face each other from near by."""
    forward = np.where(one["flipped"], other, one)
    reverse = np.where(one["flipped"], one, other)
    sizes = reverse["left"] + reverse["length"] - forward["left"]
    is_proper = (one["flipped"] != other["flipped"]) & (sizes > 0) & (sizes <= _LONGEST_INSERT)
    return np.where(is_proper, sizes, 0)


def _insert_of(histogram: Array) -> Insert | None:
    up_to = np.cumsum(histogram) - histogram[0]
    facing = up_to[-1]
    if facing < max(_FEWEST_PAIRS, _FACING_SHARE * histogram.sum()):
        return None
    low, median, high = up_to.searchsorted(facing * np.array(_QUANTILES)).tolist()
    slack = _LEAST_SLACK + int(_SLACK_SHARE * (high - low))
    return Insert(max(low - slack, 0), median, high + slack)
