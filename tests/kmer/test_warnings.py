"""A run that loses most of its k-mers says why, and a healthy one says nothing. A mistyped keyword is named."""

import re
from random import Random

import pytest

import contigo
import harness
import reference
import samples
from harness import TINY, on_ranks, shared

OUTPUTS = {"contigs": "o.fa", "unitigs": "o.fa", "count": "o.ufx", "partition": "o.tsv"}


def named_options(folder, reads, command, *options):
    """The options that the run's warnings name."""
    (folder / "in.fq").write_text(samples.fastq(reads))
    ranks = 2 if command == "contigs" else 1
    done = harness.contigo(command, folder / "in.fq", "-o", folder / OUTPUTS[command], "--quiet", *options, ranks=ranks)
    assert len(done.stderr.splitlines()) <= 1
    return set(re.findall(r" (-k|--[a-z-]+)", done.stderr))


def scored(sequences, quality="I"):
    return [(sequence, quality * len(sequence)) for sequence in sequences]


@pytest.mark.parametrize("command", OUTPUTS)
def test_each_cause_is_named(tmp_path, command):
    random = Random(0)
    genome = samples.dna(random, 200)
    short = [samples.dna(random, 25) for _ in range(60)]
    assert named_options(tmp_path, scored([genome] * 3), command) == set()
    assert named_options(tmp_path, scored([genome] * 3), command, "-k", 201) == {"-k"}
    assert named_options(tmp_path, scored([genome] * 3 + short), command) == {"-k"}
    assert named_options(tmp_path, scored([genome] * 3 + ["N".join(short)]), command) == {"-k"}
    assert named_options(tmp_path, scored([genome] * 3), command, "--min-count", 4) == {"--min-count"}
    assert named_options(tmp_path, scored([genome]), command, "--min-count", 2) == {"--min-count"}

    needs_votes = command in ("contigs", "count")
    half_poor = [(genome, "I!" * 100)] * 3
    for reads, options, cause in (
        (scored([genome] * 3, "!"), (), {"--min-quality"}),
        (scored([genome] * 3), ("-k", 200), {"-k"}),
        (scored([genome] * 3), ("-k", 199), {"-k"}),
        (half_poor, ("-k", 30), {"--min-quality"}),
        (scored([genome], "!") + scored([genome]), (), {"--min-quality", "--min-count"}),
    ):
        assert named_options(tmp_path, reads, command, *options) == (cause if needs_votes else set())


def test_the_other_ways_in_warn_too(tmp_path):
    genome = samples.dna(Random(0), 200)
    unscored = scored([genome] * 3, "!")
    assert named_options(tmp_path, unscored, "partition", "--max-count", 2) == {"--max-count"}
    assert named_options(tmp_path, unscored, "contigs", "--counter", "bloom", "-k", 201) == {"-k"}
    assert named_options(tmp_path, unscored, "contigs", "--counter", "bloom") == {"--min-quality"}
    harness.contigo("count", tmp_path / "in.fq", "-o", tmp_path / "table.parquet")
    assert "--min-quality" in harness.contigo("contigs", tmp_path / "table.parquet", "-o", tmp_path / "o.fa").stderr


def test_healthy_reads_get_no_warning(tmp_path):
    random = Random(1)
    genome = samples.dna(random, 800)
    plain = samples.reads_of(random, [genome], 100, 30, 0.01)
    noisy = samples.reads_of(random, [genome], 300, 60, 0.08)
    adapters = scored([genome[:40]] * 3000)
    for command in OUTPUTS:
        assert named_options(tmp_path, plain, command, "--min-count", 3) == set()
        assert named_options(tmp_path, noisy, command, "-k", 21, "--min-count", 3) == set()
        assert named_options(tmp_path, scored([genome]), command, "--min-count", 1) == set()
    assert named_options(tmp_path, plain, "contigs", "-k", 63) == set()
    assert named_options(tmp_path, plain + adapters, "partition", "--max-count", 1000) == set()


@pytest.mark.kernels
@on_ranks(2, tuning=TINY)
def test_both_counters_count_the_stretches(comm, tmp):
    from contigo.dht.rma.team import Team
    from contigo.dht.run.memory import Budget
    from contigo.kmer.counting.bins import BinCounter
    from contigo.kmer.counting.bloom import BloomCounter
    from contigo.kmer.kmers import Minimizers
    from contigo.kmer.reads.reader import Reader
    from contigo.kmer.reads.sources import open_sources

    random = Random(3)
    sequences = ["".join(random.choices("ACGTN", [9, 9, 9, 9, 1], k=length)) for length in (0, 20, 21, 90, 5000)]
    path = shared(comm, tmp / "in.fa", samples.fasta(samples.bare(sequences), 60))
    for k in (5, 21, 40):
        stretches = sum(len(re.findall(f"[ACGT]{{{k},}}", sequence)) for sequence in sequences)
        kmers = sum(reference.counts(samples.bare(sequences), k).values())
        with Team(comm) as team:
            reader = Reader(team, open_sources(team, path))
            bins = BinCounter(reader, Minimizers.choose(k, team.size), 1 << 30, None)
            bloom = BloomCounter(reader, k, False, Budget(team, None))
            assert (bins.total, bins.stretches) == (bloom.total, bloom.stretches) == (kmers, stretches)


@on_ranks(2)
def test_a_mistyped_keyword_is_named(comm, tmp):
    for function in (contigo.count, contigo.partition):
        for caught in (TypeError, contigo.UsageError):
            with pytest.raises(caught, match=rf"^{function.__name__}\(\) .* 'mincount': did you mean 'min_count'\?$"):
                function("in.fq", tmp / "o.tsv", comm=comm, mincount=2)
        only_on_one_rank = {"zzz": 1} if comm.rank else {}
        with pytest.raises(TypeError, match=r"'zzz': it takes .*max_memory"):
            function("in.fq", tmp / "o.tsv", comm=comm, **only_on_one_rank)
