"""A seeded random genome with repeats, and reads from both its strands with substitution errors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...dht.local import text
from ...dht.local.native import Array
from ...dht.local.routing import Ragged, slices
from ...dht.rma.mpi import MPI
from ...dht.rma.team import Team
from ...dht.run.job import Report, checking, running
from ...dht.run.options import JobOptions
from ...dht.store.files import Bytes, write_in_order
from ...dht.store.paths import PathLike
from ...errors import UsageError
from ..kmers import LETTERS
from ..options import check_range, checked_options

_BASES_PER_BLOCK = 1 << 21  # each block has its own random stream, so the ranks can share them in any way
_SHORTEST_REPEAT = 100
_LONGEST_REPEAT = 2999
_FEWEST_COPIES = 2
_MOST_COPIES = 8
_REPEAT_DIVERGENCE = 0.01  # the share of a copy's bases that differ from the repeat
_GOOD = ord("I")  # Phred 40
_POOR = ord("+")  # Phred 10
_ERRORS_MARKED_POOR = 0.8  # as on a real instrument, some errors look good


@dataclass(frozen=True, kw_only=True)
class SimulationOptions(JobOptions):
    genome: PathLike | None = None
    genome_size: int = 1_000_000
    coverage: float = 30.0
    read_length: int = 150
    error_rate: float = 0.002
    repeats: float = 0.03  # the share of the genome that they cover
    seed: int = 1

    def __post_init__(self) -> None:
        check_range("read-length", self.read_length, 1)
        check_range("genome-size", self.genome_size, self.read_length)
        check_range("seed", self.seed, 0)
        are_shares = 0 <= self.error_rate <= 1 and 0 <= self.repeats <= 1
        if not are_shares or not 0 <= self.coverage < math.inf:
            raise UsageError("--error-rate and --repeats must be from 0 to 1, and --coverage not negative")


def simulate(output: PathLike, *, comm: MPI.Intracomm | None = None, **options: Any) -> Report:
    """Collective: write FASTQ reads, and the genome if asked. The bytes depend on the options alone."""
    with checking(comm):
        settings = checked_options("simulate", SimulationOptions, options)
    with running("simulate", comm, settings, output, settings.genome) as job, job.team.meter.stage("simulate"):
        job.protect([])
        genome = _genome(settings)
        count = round(settings.coverage * settings.genome_size / settings.read_length)
        _write_reads(job.team, output, genome, count, settings)
        if settings.genome is not None:
            record: list[Bytes] = [b">genome\n", LETTERS[genome], b"\n"] if job.team.rank == 0 else []
            write_in_order(job.team, settings.genome, record)
        job.results.update(reads=count, bases=count * settings.read_length)
    return job.report


def _write_reads(team: Team, output: PathLike, genome: Array, count: int, settings: SimulationOptions) -> None:
    reads_per_block = max(1, _BASES_PER_BLOCK // settings.read_length)
    blocks = list(slices(count, reads_per_block))
    first = len(blocks) * team.rank // team.size
    stop = len(blocks) * (team.rank + 1) // team.size
    own = blocks[first:stop]

    def parts() -> Iterator[Array]:
        for done, block in enumerate(own):
            team.meter.advance(done, len(own))
            yield _fastq(genome, block, settings)

    size = sum(_fastq_size(block, settings.read_length) for block in own)
    write_in_order(team, output, parts(), size)


def _mutate(random: np.random.Generator, bases: Array, rate: float) -> Array:
    """Substitute bases in place, and return where."""
    places = random.choice(len(bases), random.binomial(len(bases), rate), replace=False)
    bases[places] ^= random.integers(1, 4, len(places), np.uint8)
    return places


def _genome(settings: SimulationOptions) -> Array:
    random = np.random.default_rng(settings.seed)
    size = settings.genome_size
    genome = random.integers(0, 4, size, np.uint8)
    to_cover = settings.repeats * size
    longest = int(to_cover / 4) + 1  # so that one family of repeats does not far exceed the share
    covered = 0
    while covered < to_cover:
        length = min(int(random.integers(_SHORTEST_REPEAT, _LONGEST_REPEAT + 1)), longest)
        repeat = random.integers(0, 4, length, np.uint8)
        copies = random.integers(_FEWEST_COPIES, _MOST_COPIES + 1)
        for start in random.integers(0, size - length + 1, copies):
            copy = genome[start : start + length]
            copy[:] = repeat if random.random() < 0.5 else _other_strand(repeat)
            _mutate(random, copy, _REPEAT_DIVERGENCE)
            covered += length
    return genome


def _other_strand(bases: Array) -> Array:
    """The reverse complement of a sequence, or of each row."""
    return 3 - bases[..., ::-1]


def _fastq(genome: Array, block: slice, settings: SimulationOptions) -> Array:
    """The text of the reads with these numbers."""
    random = np.random.default_rng([settings.seed, 1, block.start])
    numbers = np.arange(block.start, block.stop)
    count = len(numbers)
    length = settings.read_length

    starts = random.integers(0, len(genome) - length + 1, count)
    reads = np.lib.stride_tricks.sliding_window_view(genome, length)[starts]
    turned = random.random(count) < 0.5
    reads[turned] = _other_strand(reads[turned])

    bases = reads.reshape(-1)
    errors = _mutate(random, bases, settings.error_rate)
    marked = random.random(len(errors)) < _ERRORS_MARKED_POOR
    qualities = np.full(len(bases), _GOOD, np.uint8)
    qualities[errors[marked]] = _POOR

    offsets = np.arange(count + 1) * length
    letters = Ragged(LETTERS[bases], offsets)
    return text.join(b"@read", numbers, b"\n", letters, b"\n+\n", Ragged(qualities, offsets), b"\n").data


def _fastq_size(block: slice, read_length: int) -> int:
    numbers = np.arange(block.start, block.stop)
    without_number = len("@read\n\n+\n\n") + 2 * read_length
    return len(numbers) * without_number + text.total_digits(numbers)
