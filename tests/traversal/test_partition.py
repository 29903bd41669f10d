"""`partition`: the names of mates, and records too long to hold."""

import gzip
from random import Random

import numpy as np
import pytest

import contigo
import harness
import reference
import samples
from harness import on_ranks, shared

PAIRS = 12
SCHEMES = [
    ("p{}/1", "p{}/2"),
    ("SRR1.{}.1 length=60", "SRR1.{}.2 length=60"),
    ("p{}_1", "p{}_2"),
    ("M1:7:FC:1:{} 1:N:0:ACGT", "M1:7:FC:1:{} 2:N:0:ACGT"),
    ("SRR1.{}", "SRR1.{}"),
    ("p{}\tBC:Z:A", "p{}\tBC:Z:C"),
]


def run_paired(folder, files, ranks=2, status=0):
    """Partitions files with these names, whose reads share no k-mer."""
    random = Random(0)
    paths = [folder / f"{i}.fa" for i in range(len(files))]
    for path, names in zip(paths, files, strict=True):
        path.write_text("".join(f">{name}\n{samples.dna(random, 60)}\n" for name in names))
    return harness.contigo("partition", *paths, "--paired", "--quiet", "-o", "-", ranks=ranks, status=status)


def named(pattern, numbers=range(PAIRS)):
    return [pattern.format(number) for number in numbers]


def interleaved(firsts, seconds):
    return [name for pair in zip(firsts, seconds, strict=True) for name in pair]


def labels(text):
    return [int(line.split("\t")[1]) for line in text.splitlines()]


@pytest.mark.kernels
@pytest.mark.parametrize(("one", "other"), SCHEMES)
def test_mates_in_step_pair_and_others_are_refused(tmp_path, one, other):
    firsts = named(one)
    done = run_paired(tmp_path, [firsts, named(other)], ranks=1)
    assert done.stderr == "" and labels(done.stdout) == [*range(PAIRS)] * 2
    done = run_paired(tmp_path, [interleaved(firsts, named(other))])
    assert done.stderr == "" and labels(done.stdout) == [read // 2 * 2 for read in range(2 * PAIRS)]

    def without(lost):
        return named(other, [number for number in range(PAIRS + 1) if number != lost])

    last = PAIRS - 1
    for lost, files in (
        (0, [firsts, without(0)]),
        (7, [interleaved(firsts, without(7))]),
        (last, [firsts, named(other), firsts, without(last)]),
    ):
        done = run_paired(tmp_path, files, status=1)
        assert repr(firsts[lost]) in done.stderr and repr(without(lost)[lost]) in done.stderr and done.stdout == ""


def test_names_with_no_scheme_pair_by_order_with_a_warning(tmp_path):
    for files in ([named("left{}"), named("right{}")], [named("read.{}", range(1, 5))], [named("r{}")]):
        done = run_paired(tmp_path, files)
        assert done.stderr.startswith("contigo: warning: ") and "--paired" in done.stderr
        assert len(set(labels(done.stdout))) == sum(map(len, files)) // 2


def awkward_records(random):
    genome = samples.dna(random, 3000)
    satellite = samples.dna(random, 45)
    records = [genome[:1500], "", "A" * 900, genome[1480:], satellite * 300, "N", "AC" * 4000, satellite, "T" * 40]
    records += [samples.dna(random, random.randint(0, 300)) for _ in range(8)] + [genome[700:730], "GT" * 30]
    random.shuffle(records)
    return samples.bare(records)


@pytest.mark.slow
@pytest.mark.kernels
@on_ranks(3, tuning="frame_bytes=2048,block_bytes=397,chunk_bytes=300")
def test_records_cut_between_batches_and_ranks(comm, tmp):
    from contigo.dht.rma.team import Team
    from contigo.kmer.reads.reader import Reader
    from contigo.kmer.reads.sources import open_sources
    from contigo.traversal.partition.census import take_census

    for seed, (k, width, pack) in enumerate(((15, 60, bytes), (21, 10**6, gzip.compress), (40, 7, samples.bgzf))):
        reads = awkward_records(Random(seed))
        path = shared(comm, tmp / "in.fa", pack(samples.fasta(reads, width).encode()))
        poly_a = reference.counts(reads, k)["A" * k]
        for limits in ({}, {"max_count": poly_a - 1}, {"min_count": poly_a, "max_count": poly_a}):
            contigo.partition(path, tmp / "out.tsv", comm=comm, k=k, **limits)
            assert labels((tmp / "out.tsv").read_text()) == reference.partition(reads, k, **limits), (k, limits)
        with Team(comm) as team:
            longest = take_census(Reader(team, open_sources(team, path)), k).longest
        assert 45 * 300 <= longest <= 45 * 300 + comm.size * (k + 1)


@on_ranks(1, fresh=True)
def test_one_long_record_keeps_the_memory_limit(comm, tmp):
    from contigo.dht.run import memory

    random = np.random.default_rng(0)
    letters = np.frombuffer(b"ACGT", np.uint8)
    with open(tmp / "in.fa", "wb") as file:
        file.write(b">chromosome\n")
        for _ in range(8):
            file.write(letters[random.integers(0, 4, 1_000_000, np.uint8)])
        for unit in (b"AC", letters[random.integers(0, 4, 171)].tobytes()):
            for _ in range(12):
                file.write(unit * (1_000_000 // len(unit)))
    limit = memory.resident() + (110 << 20)
    report = contigo.partition(tmp / "in.fa", tmp / "out.tsv", comm=comm, max_memory=limit, tmp_dir=tmp)
    assert (tmp / "out.tsv").read_text() == "0\t0\n"
    assert report["peak_memory_bytes"] < limit
    with pytest.raises(contigo.ContigoError, match=r"--bins and --paired hold each read whole.* raise --max-memory"):
        contigo.partition(tmp / "in.fa", tmp / "out.tsv", comm=comm, max_memory=limit, bins=tmp / "bins")
