"""Small summaries of large sets of keys. A key is a row of 64-bit words."""

import numpy as np

from ..local.native import Array, kernels
from .mpi import MPI
from .team import Team

_BLOOM_BITS_PER_KEY = 10
_SPARSE_LOAD = 2.5  # up to so many keys for each register, counting the empty registers is the better estimate


def hash_rows(keys: Array) -> Array:
    keys = np.ascontiguousarray(keys)
    hashes = np.empty(len(keys), np.uint64)
    kernels.hash_rows(keys, keys.shape[1], keys.shape[1], len(keys), hashes)
    return hashes


class HyperLogLog:
    """Estimates the number of distinct keys (Flajolet et al., 2007), with a standard error of 0.8%."""

    PRECISION = 14

    def __init__(self) -> None:
        self.registers: Array = np.zeros(1 << self.PRECISION, np.uint8)

    def add(self, rows: Array, key_words: int) -> None:
        kernels.sketch_add(self.registers, self.PRECISION, rows, key_words, rows.shape[1], len(rows))

    def merge(self, team: Team) -> None:
        """Collective: become the sketch of all ranks' keys."""
        greatest = team.allreduce(self.registers.astype(np.int32), MPI.MAX)
        self.registers = greatest.astype(np.uint8)

    def estimate(self) -> int:
        size = len(self.registers)
        bias = 0.7213 / (1 + 1.079 / size)  # the paper's alpha
        harmonic_mean = size / np.exp2(-self.registers.astype(float)).sum()
        keys = bias * size * harmonic_mean
        empty = size - np.count_nonzero(self.registers)
        if empty and keys <= _SPARSE_LOAD * size:
            keys = size * np.log(size / empty)
        return round(keys)


class BloomFilter:
    """Remembers keys in ten bits each. It never forgets one, and imagines about 2% when full."""

    def __init__(self, expected_keys: int) -> None:
        self._words = np.zeros(expected_keys * _BLOOM_BITS_PER_KEY // 64 + 1, np.uint64)

    def add(self, keys: Array) -> Array:
        """Add keys in order, and return for each whether it seemed to be there already."""
        seen = np.empty(len(keys), bool)
        kernels.bloom_add(self._words, len(self._words), hash_rows(keys), len(keys), seen)
        return seen
