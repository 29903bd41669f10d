"""The histogram of k-mer counts: entry c is the number of distinct k-mers seen c times."""

from io import BytesIO

import numpy as np

from ...dht.local.native import Array

LAST_COUNT = 10_000  # higher counts are booked here
PLOT_FORMATS = ("png", "svg", "pdf")
_LEAST_SHARE = 0.1  # of all occurrences lies above a real valley


def empty() -> Array:
    return np.zeros(LAST_COUNT + 1, np.int64)


def valley(histogram: Array) -> int:
    """The count at which errors give way to the genome: the first that is no commoner than the next.

    It is 1 where there is no such valley, as in an assembled genome or at very low coverage.
    """
    count = 1 + int(np.argmax(histogram[1:-1] <= histogram[2:]))
    occurrences = histogram * np.arange(len(histogram))
    return count if occurrences[count:].sum() >= _LEAST_SHARE * occurrences.sum() else 1


def as_tsv(histogram: Array) -> bytes:
    return b"".join(b"%d\t%d\n" % (count, histogram[count]) for count in np.flatnonzero(histogram))


def as_plot(histogram: Array, k: int, min_count: int, format: str) -> bytes:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes, counts = figure.subplots(), np.flatnonzero(histogram)
    axes.plot(counts, histogram[counts], ".-", linewidth=0.8, markersize=3)
    axes.axvline(min_count, color="grey", linestyle="--", label=f"minimum count {min_count}")
    axes.set(xlabel="count", ylabel=f"distinct {k}-mers", xscale="log", yscale="log" if len(counts) else "linear")
    axes.legend(frameon=False)
    figure.savefig(image := BytesIO(), format=format, dpi=150)
    return image.getvalue()
