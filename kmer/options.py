"""The options of the commands that read and count. None stands for "not given"."""

import os
from dataclasses import dataclass

import numpy as np

from ..dht.run.job import JobOptions
from ..dht.run.memory import parse_size
from ..dht.store.paths import PathLike
from ..errors import UsageError
from .kmers import LARGEST_COUNT, check_k

DEFAULT_K, DEFAULT_MIN_COUNT, DEFAULT_MIN_QUALITY = 31, 2, 20
HIGHEST_QUALITY = 93


def check_range(name: str, value: object, least: int, greatest: int = 2**62) -> None:
    if value is not None and not (isinstance(value, int | np.integer) and least <= value <= greatest):
        bounds = f"from {least} to {greatest}" if greatest < 2**62 else f"of {least} or more"
        raise UsageError(f"--{name} must be a whole number {bounds}, not {value!r}")


def check_choice(name: str, value: object, *choices: object) -> None:
    if value not in choices:
        raise UsageError(f"--{name} must be {' or '.join(str(c) for c in choices if c is not None)}, not {value!r}")


@dataclass(frozen=True, kw_only=True)
class ReadOptions(JobOptions):
    phred: int | None = None
    tmp_dir: PathLike | None = None

    def __post_init__(self) -> None:
        check_choice("phred", self.phred, None, 33, 64)
        if self.tmp_dir is not None and not os.path.isdir(self.tmp_dir):
            raise UsageError(f"--tmp-dir: {os.fspath(self.tmp_dir)} is not a directory")


@dataclass(frozen=True, kw_only=True)
class SizeOptions(ReadOptions):
    k: int | None = None
    max_memory: int | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.k is not None:
            check_k(self.k)
        if self.max_memory is not None:
            parse_size(self.max_memory)


@dataclass(frozen=True, kw_only=True)
class CountOptions(SizeOptions):
    min_count: int | str | None = None
    min_quality: int | None = None
    placement: str = "minimizer"
    counter: str = "bins"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_count != "auto":
            check_range("min-count", self.min_count, 1, LARGEST_COUNT)
        check_range("min-quality", self.min_quality, 0, HIGHEST_QUALITY)
        check_choice("placement", self.placement, "minimizer", "hash")
        check_choice("counter", self.counter, "bins", "bloom")
