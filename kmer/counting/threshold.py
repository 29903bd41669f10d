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
_NOISE_DEVIATIONS = 3  # a rise by less than this many standard deviations may be chance
_FLOOR_ERRORS = 3  # a valley with the k-mers of fewer errors than this is as good as empty

_MOST_WRONG_BASES = 12  # in a k-mer, as far as the model counts them
_SINGLES_SLACK = 1.2  # the model may expect this many times the k-mers that were seen once
_RATE_STEP = 0.9  # by which the error rate is lowered until it does

_PEAK_VARIANTS = (0.3, 1.2)  # the least and the most of all possible errors that a peak of errors holds
_STRAGGLERS = 1.15  # the peak is over where at most this many times the true k-mers are left
_PEAK_MARGIN = 1.25  # the cut lies this far past its end, which deep reads can spare
_SURE_SHARE = 0.7  # of all occurrences lies past it, unless over 1% of the bases are wrong or it is no peak of errors

_RATE_SLACK = 2  # errors at this many times the estimated rate still count as errors
_THIN_SHARE = 0.02  # more unexplained k-mers than this share of the true ones are a thin genome


class Shape(Enum):
    """What a histogram is like, in the words of the log."""

    VALLEY = "from the valley of the count histogram"
    DEEP = "past the peak that errors make in reads so deep"
    DEEP_OR_MIXED = "past a large peak that looks like errors in deep reads, but may be a thin genome"
    UNEVEN = "since the coverage looks uneven, and no count parts the errors from the thin genomes"
    NO_VALLEY = "since the count histogram has no clear valley"


@dataclass(frozen=True)
class Threshold:
    min_count: int
    shape: Shape

    @property
    def is_at_a_valley(self) -> bool:
        return self.shape not in (Shape.UNEVEN, Shape.NO_VALLEY)


def auto_min_count(team: Team, histogram: Histogram, k: int) -> int:
    """Choose from the histogram of all ranks, and say why."""
    threshold = choose(histogram, k)
    if team.rank == 0:
        message = f"--min-count auto: taking {threshold.min_count}, {threshold.shape.value}"
        if threshold.shape in (Shape.VALLEY, Shape.DEEP):
            log.info("%s", message)
        else:
            log.warning("%s: see `contigo count --histogram`, and give --min-count a number", message)
    return threshold.min_count


def choose(histogram: Histogram, k: int) -> Threshold:
    counts, distinct = histogram.columns()
    if not len(counts):
        return Threshold(1, Shape.NO_VALLEY)
    cuts = _cuts(counts, distinct, k)
    if not cuts:
        is_thin = _typical_count(counts, distinct) <= _THIN_COVERAGE
        return Threshold(1 if is_thin else 2, Shape.NO_VALLEY)

    cut = _past_the_errors_peak(cuts, k)
    if cut is not None:
        is_doubtful = histogram.occurrences(cut.valley) < _SURE_SHARE * histogram.occurrences()
        return Threshold(math.ceil(_PEAK_MARGIN * cut.valley), Shape.DEEP_OR_MIXED if is_doubtful else Shape.DEEP)
    if cuts[0].has_thin_genomes_below():
        return Threshold(2, Shape.UNEVEN)
    return Threshold(cuts[0].valley, Shape.VALLEY)


def _past_the_errors_peak(cuts: list["_Cut"], k: int) -> "_Cut | None":
    past = [cut for cut in cuts if not cut.is_ripple and cut.has_peak_of_errors_below()]
    if not past:
        return None
    # Each deep genome has a peak of errors, with over k times its own k-mers. None of them may be left.
    true_kmers = next(cut.kept for cut in past if cut.kept < k * past[-1].kept)
    return next(cut for cut in cuts if cut.kept <= _STRAGGLERS * true_kmers)


def _cuts(counts: Array, distinct: Array, k: int) -> list["_Cut"]:
    """One for each count at which the histogram stops falling, if enough lies above it."""
    starts = [1]
    while starts[-1] <= counts[-1]:
        starts.append(max(starts[-1] + 1, int(starts[-1] * _BAND_GROWTH)))
    widths = np.diff(starts)
    bands = np.searchsorted(starts, counts, side="right") - 1
    heights = np.bincount(bands, distinct) / widths
    occurrences = np.bincount(bands, counts * distinct)
    shares_above = np.cumsum(occurrences[::-1])[::-1] / occurrences.sum()

    falls = heights[1:] < heights[:-1]  # from each band to the next
    has_fallen = np.append(True, falls[:-1])
    dips = np.flatnonzero(has_fallen & ~falls & (shares_above[:-1] >= _LEAST_SHARE))
    return [
        _Cut(counts, distinct, k, starts[dip], _is_ripple(heights * widths[dip], dip, dips, k)) for dip in dips.tolist()
    ]


def _is_ripple(sizes: Array, dip: int, dips: Array, k: int) -> bool:
    """Whether a dip is chance, on a slope that goes on down to another. `sizes` are in k-mers of the dip's band.

    One error makes k k-mers with much the same count, so a size varies by the root of k times itself.
    """
    lower = dips[(dips > dip) & (sizes[dips] < sizes[dip])]
    if sizes[dip] < _FLOOR_ERRORS * k or not len(lower):
        return False
    crest = sizes[dip : lower[0]].max()
    return bool(crest - sizes[dip] < _NOISE_DEVIATIONS * math.sqrt(k * (crest + sizes[dip])))


def _typical_count(counts: Array, distinct: Array) -> int:
    """The median over all occurrences, which neither many rare k-mers nor a few very common ones move far."""
    running = np.cumsum(counts * distinct)
    return int(counts[running.searchsorted(running[-1] / 2)])


class _Cut:
    """A histogram cut at a valley, on the guess that all above it is genome and all below it errors.

    If a base is wrong with the odds r, all occurrences outnumber the true ones (1 + r)^k times, which gives r. A true
    k-mer with the count c has (k choose w) 3^w variants with w wrong bases, and the count of each is Poisson with
    the mean c (r / 3)^w.
    """

    def __init__(self, counts: Array, distinct: Array, k: int, valley: int, is_ripple: bool) -> None:
        is_true = counts >= valley
        self.valley = valley
        self.is_ripple = is_ripple
        self.kept = int(distinct[is_true].sum())
        self._k = k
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
        variants = self._low_distinct[in_peak].sum() / (3 * self._k)
        least, most = _PEAK_VARIANTS
        # A large, thin genome beside a small, deep one makes such a peak too, but without the singles.
        return bool(least * genome_size <= variants <= most * self.kept) and self._has_singles_for(self._odds)

    def has_thin_genomes_below(self) -> bool:
        if not (self._low_counts >= 3).any():
            return False
        odds = self._odds  # too high if there are thin genomes, since they were taken for errors
        while not self._has_singles_for(odds):
            odds *= _RATE_STEP
        # The ends of a genome are thin as well, and add about as much to each count before the valley as after it.
        width = self.valley // 2
        from_ends = self._true_distinct[self._true_counts < self.valley + width].sum() / width

        unexplained = 0.0  # in the latest run of counts that has a surplus
        for count, distinct in zip(self._low_counts, self._low_distinct, strict=True):
            if count < 3:
                continue  # on a real instrument these have more errors than the model expects
            surplus = distinct - from_ends - self._errors_at(count, _RATE_SLACK * odds, most_wrong=1)
            unexplained = max(0, unexplained + surplus)
            if unexplained > _THIN_SHARE * self.kept:
                return True
        return False

    def _has_singles_for(self, odds: float) -> bool:
        """Whether enough k-mers were seen once for errors to be so common."""
        singles = self._low_distinct[self._low_counts == 1].sum()
        return self._errors_at(1, odds, _MOST_WRONG_BASES) <= _SINGLES_SLACK * (singles + self._k)

    def _errors_at(self, count: int, odds: float, most_wrong: int) -> float:
        """How many k-mers with up to so many wrong bases should have this count."""
        expected = 0.0
        for wrong in range(1, most_wrong + 1):
            log_means = np.log(self._true_counts) + wrong * math.log(odds / 3)
            chances = np.exp(count * log_means - np.exp(log_means) - math.lgamma(count + 1))
            expected += math.comb(self._k, wrong) * 3**wrong * float(chances @ self._true_distinct)
        return expected
