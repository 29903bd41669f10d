"""Locks made of compare-and-swap on window words: 0 is free, anything else names the holder."""

import numpy as np

from ..local.native import Array
from .window import Window


def try_lock(window: Window, ranks: Array, offsets: Array, holders: Array) -> Array:
    """Try each lock once, without waiting. Returns which ones were won. Holders are not 0."""
    return window.compare_swap(ranks, offsets, 0, holders) == 0


def unlock(window: Window, ranks: Array, offsets: Array, holders: Array) -> None:
    """Release locks. What was written under them must have been flushed."""
    found = window.compare_swap(ranks, offsets, holders, np.int64(0))
    if np.any(found != holders):
        raise RuntimeError("a lock was released by someone who did not hold it")
