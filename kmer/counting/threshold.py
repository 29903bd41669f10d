"""`--min-count auto`: the count at which sequencing errors give way to the genome, from the histogram alone.

As a rule that is the histogram's first valley. Two kinds of input break the rule. In very deep reads the same
error comes up again and again, so the errors have a peak of their own, with a valley before it. In an uneven mix
the thin genomes merge with the errors' slope, and the first valley lies beyond them. Both show when the k-mers
below a valley are compared with the errors that the k-mers above it should have caused.
"""

import logging
import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from ...dht.local.native import Array
from ...dht.rma.team import Team
from .histogram import Histogram

log = logging.getLogger(__name__)

_BAND_GROWTH = 1.15  # high counts are pooled in bands this much apart, or every gap would be a valley
_LEAST_SHARE = 0.1  # of all occurrences lies above a real valley; the repeats of an assembled genome hold less
_THIN_COVERAGE = 3  # with a typical count up to this, the k-mers seen once are much of the genome

# The errors have a peak if this share of all possible ones is about as common as they should be,
_PEAK_VARIANTS = 0.5
_PEAK_SLACK = 1.1  # and if these hold no more than this many times the occurrences that they should

# Thin genomes lie below a valley if errors at this many times the estimated rate
_RATE_SLACK = 2
_THIN_SHARE = 0.05  # leave k-mers unexplained there that number this share of those above it


class Shape(Enum):
    """What a histogram is like, in the words of the log."""

    VALLEY = "from the valley of the count histogram"
    DEEP = "past the peak that errors make in reads so deep"
    UNEVEN = "the coverage looks uneven, and no count parts the errors from the thin genomes"
    NO_VALLEY = "the count histogram has no clear valley"


@dataclass(frozen=True)
class Threshold:
    min_count: int
    shape: Shape

    @property
    def is_clear(self) -> bool:
        return self.shape in (Shape.VALLEY, Shape.DEEP)


def auto_min_count(team: Team, histogram: Histogram, k: int) -> int:
    """Choose from the histogram of all ranks, and say why."""
    threshold = choose(histogram, k)
    if team.rank == 0 and threshold.is_clear:
        log.info("--min-count auto: taking %d, %s", threshold.min_count, threshold.shape.value)
    elif team.rank == 0:
        advice = "look at `contigo count --histogram`, and give --min-count a number"
        log.warning("--min-count auto: taking %d, since %s: %s", threshold.min_count, threshold.shape.value, advice)
    return threshold.min_count


def choose(histogram: Histogram, k: int) -> Threshold:
    counts, distinct = histogram.columns()
    cuts = [_Cut(counts, distinct, valley, k) for valley in _valleys(counts, distinct)]
    if not cuts:
        is_thin = not len(counts) or _typical_count(counts, distinct) <= _THIN_COVERAGE
        return Threshold(1 if is_thin else 2, Shape.NO_VALLEY)
    for cut in cuts:
        if cut.has_peak_of_errors_below():
            return Threshold(cut.valley, Shape.DEEP)
    first = cuts[0]
    if first.has_thin_genomes_below():
        return Threshold(first.last_count_of_errors(), Shape.UNEVEN)
    return Threshold(first.valley, Shape.VALLEY)


def _valleys(counts: Array, distinct: Array) -> list[int]:
    """The counts at which the histogram stops falling, if enough lies above them."""
    if not len(counts):
        return []
    starts = [1]
    while starts[-1] <= counts[-1]:
        starts.append(max(starts[-1] + 1, int(starts[-1] * _BAND_GROWTH)))
    bands = np.searchsorted(starts, counts, side="right") - 1
    heights = np.bincount(bands, distinct) / np.diff(starts)
    occurrences = np.bincount(bands, counts * distinct)
    shares_above = np.cumsum(occurrences[::-1])[::-1] / occurrences.sum()

    falls = heights[1:] < heights[:-1]  # from each band to the next
    has_fallen = np.append(True, falls[:-1])
    is_valley = has_fallen & ~falls & (shares_above[:-1] >= _LEAST_SHARE)
    return [starts[band] for band in np.flatnonzero(is_valley)]


def _typical_count(counts: Array, distinct: Array) -> int:
    """The median over all occurrences, which neither many rare k-mers nor a few very common ones move far."""
    running = np.cumsum(counts * distinct)
    return int(counts[running.searchsorted(running[-1] / 2)])


class _Cut:
    """A histogram cut at a valley, on the guess that all above it is genome and all below it errors.

    If a base is wrong with the odds r, all k-mers outnumber the true ones (1 + r)^k times, which gives r. A true
    k-mer with count c has 3k variants with one wrong base, and the count of each is Poisson with the mean c r / 3.
    """

    def __init__(self, counts: Array, distinct: Array, valley: int, k: int) -> None:
        self.valley = valley
        self._k = k
        is_true = counts >= valley
        self._true_counts = counts[is_true]
        self._true_distinct = distinct[is_true]
        self._low_counts = counts[~is_true]
        self._low_distinct = distinct[~is_true]
        self._true_occurrences = int(self._true_counts @ self._true_distinct)
        self._odds = (int(counts @ distinct) / self._true_occurrences) ** (1 / k) - 1

    def has_peak_of_errors_below(self) -> bool:
        depth = _typical_count(self._true_counts, self._true_distinct)
        genome_size = self._true_occurrences / depth
        error_depth = depth * self._odds / 3
        in_peak = self._low_counts >= max(2, error_depth / 2)
        variants = self._low_distinct[in_peak].sum()
        occurrences = self._low_counts[in_peak] @ self._low_distinct[in_peak]
        has_most_variants = variants >= _PEAK_VARIANTS * 3 * self._k * genome_size
        is_light_enough = occurrences <= _PEAK_SLACK * self._k * self._odds * self._true_occurrences
        return bool(has_most_variants and is_light_enough)

    def has_thin_genomes_below(self) -> bool:
        """Counts 1 and 2 tell nothing: k-mers with several errors lie there too."""
        unexplained = 0.0  # from the count at hand up to the valley
        for count, distinct in zip(self._low_counts[::-1], self._low_distinct[::-1], strict=True):
            if count <= 2:
                break
            unexplained += distinct - self._errors_at(count, _RATE_SLACK * self._odds)
            if unexplained > _THIN_SHARE * self._true_distinct.sum():
                return True
        return False

    def last_count_of_errors(self) -> int:
        """The greatest count at which most k-mers are errors, but at least 2."""
        last = 2
        for count, distinct in zip(self._low_counts, self._low_distinct, strict=True):
            if count > last and self._errors_at(count, self._odds) > distinct / 2:
                last = int(count)
        return last

    def _errors_at(self, count: int, odds: float) -> float:
        """How many k-mers with one wrong base should have this count."""
        means = self._true_counts * odds / 3
        chances = np.exp(count * np.log(means) - means - math.lgamma(count + 1))
        return float(3 * self._k * chances @ self._true_distinct)
