"""A seeded random genome with repeats, and reads from both its strands with substitution errors."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...dht.local import text
from ...dht.local.native import Array
from ...dht.local.routing import Ragged, slices
from ...dht.rma.mpi import MPI
from ...dht.run.job import JobOptions, Report, running
from ...dht.store.files import write_in_order
from ...dht.store.paths import PathLike
from ...errors import UsageError
from ..kmers import LETTERS
from ..options import check_range

_BASES_PER_BLOCK = 1 << 21  # each block has its own random stream, so the ranks can share them in any way
_REPEAT_LENGTHS, _REPEAT_COPIES, _REPEAT_DIVERGENCE = (100, 3000), (2, 9), 0.01
_GOOD, _POOR = ord("I"), ord("+")  # Phred 40 and 10
_ERRORS_MARKED_POOR = 0.8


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
        if not (0 <= self.error_rate <= 1 and 0 <= self.repeats <= 1 and 0 <= self.coverage < float("inf")):
            raise UsageError("--error-rate and --repeats must be from 0 to 1, and --coverage not negative")


def simulate(output: PathLike, *, comm: MPI.Intracomm | None = None, **options: Any) -> Report:
    """Collective: write FASTQ reads, and the genome if asked. The bytes depend on the options alone."""
    settings = SimulationOptions(**options)
    with running("simulate", comm, settings, output, settings.genome) as job, job.team.meter.stage("simulate"):
        team = job.team
        job.protect([])
        genome = _genome(settings)
        count = round(settings.coverage * settings.genome_size / settings.read_length)
        blocks = list(slices(count, max(1, _BASES_PER_BLOCK // settings.read_length)))
        own = blocks[len(blocks) * team.rank // team.size : len(blocks) * (team.rank + 1) // team.size]
        fixed = len("@read\n\n+\n\n") + 2 * settings.read_length
        size = sum((run.stop - run.start) * fixed + text.total_digits(np.arange(run.start, run.stop)) for run in own)

        def parts() -> Iterator[Array]:
            for done, run in enumerate(own):
                team.meter.advance(done, len(own))
                yield _reads(genome, run, settings)

        write_in_order(team, output, parts(), size)
        if settings.genome is not None:
            write_in_order(team, settings.genome, [] if team.rank else [b">genome\n", LETTERS[genome], b"\n"])
        job.results.update(reads=count, bases=count * settings.read_length)
    return job.report


def _mutate(random: np.random.Generator, bases: Array, rate: float) -> Array:
    """Substitute bases in place, and return where."""
    places = random.choice(len(bases), random.binomial(len(bases), rate), replace=False)
    bases[places] ^= random.integers(1, 4, len(places), np.uint8)
    return places


def _genome(settings: SimulationOptions) -> Array:
    random, size, covered = np.random.default_rng(settings.seed), settings.genome_size, 0
    genome = random.integers(0, 4, size, np.uint8)
    while covered < settings.repeats * size:
        length = min(int(random.integers(*_REPEAT_LENGTHS)), int(settings.repeats * size / 4) + 1)
        unit = random.integers(0, 4, length, np.uint8)
        for start in random.integers(0, size - length + 1, random.integers(*_REPEAT_COPIES)):
            genome[start : start + length] = unit if random.random() < 0.5 else 3 - unit[::-1]
            _mutate(random, genome[start : start + length], _REPEAT_DIVERGENCE)
            covered += length
    return genome


def _reads(genome: Array, run: slice, settings: SimulationOptions) -> Array:
    random = np.random.default_rng([settings.seed, 1, run.start])
    count, length = run.stop - run.start, settings.read_length
    bases = np.lib.stride_tricks.sliding_window_view(genome, length)[
        random.integers(0, len(genome) - length + 1, count)
    ]
    turned = random.random(count) < 0.5
    bases[turned] = 3 - bases[turned, ::-1]
    errors = _mutate(random, bases.reshape(-1), settings.error_rate)
    qualities = np.full(bases.size, _GOOD, np.uint8)
    qualities[errors[random.random(len(errors)) < _ERRORS_MARKED_POOR]] = _POOR
    offsets = np.arange(count + 1) * length
    letters = Ragged(LETTERS[bases.reshape(-1)], offsets)
    return text.join(
        b"@read", np.arange(run.start, run.stop), b"\n", letters, b"\n+\n", Ragged(qualities, offsets), b"\n"
    ).data
