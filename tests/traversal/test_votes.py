"""`--min-votes` and `--fork-ratio`, against the plain reference."""

from fractions import Fraction
from random import Random

import pytest

import contigo
import reference
import samples
from harness import contigo as command
from harness import on_ranks, shared


def expected(reads, k, min_count, min_votes, ratio):
    counts = reference.counts(reads, k, min_count)
    votes = reference.votes(reads, k, 20)

    def following(x):
        needed = max(min_votes or min_count, int(Fraction(ratio) * counts[reference.canonical(x)]))
        return [base for base in "ACGT" if votes[x + base] >= needed]

    nodes = {x: count for x, count in counts.items() if len(following(x)) == len(following(reference.reverse(x))) == 1}
    return reference.fasta(nodes, following, k, False)


@on_ranks(2)
def test_thresholds_of_votes(comm, tmp):
    cases = [(11, 2, None, "0.1"), (8, 1, 3, "0"), (33, 3, 1, "0.25"), (16, 2, 2, "1")]
    for k, min_count, min_votes, ratio in cases:
        random = Random(k)
        reads = samples.reads_of(random, samples.awkward_genomes(random, k), 2 * k + 40, 30, error_rate=0.01)
        path = shared(comm, tmp / "in.fq", samples.fastq(reads))
        options = {"k": k, "min_count": min_count, "min_votes": min_votes, "fork_ratio": float(ratio)}
        contigo.contigs(path, tmp / "out.fa", comm=comm, **options)
        assert (tmp / "out.fa").read_text() == expected(reads, k, min_count, min_votes, ratio), options


def test_the_ratio_is_the_decimal_that_was_written(tmp_path):
    stem = samples.dna(Random(1), 30)
    reads = [(stem + "ACCA", None)] * 72 + [(stem + "CTTG", None)] * 28
    (tmp_path / "in.fa").write_text("".join(f">r\n{sequence}\n" for sequence, _ in reads))
    command("contigs", tmp_path / "in.fa", "-k", 11, "--fork-ratio", 0.29, "--min-votes", 2, "-o", tmp_path / "out.fa")
    assert (tmp_path / "out.fa").read_text() == expected(reads, 11, 2, 2, "0.29") != expected(reads, 11, 2, 2, "0.28")


@on_ranks(1)
def test_refusals(comm, tmp):
    path = shared(comm, tmp / "in.ufx", "AAC\tAC\n")
    for options in ({"fork_ratio": 1.5}, {"fork_ratio": float("nan")}, {"min_votes": 0}, {"min_votes": 2}):
        with pytest.raises(contigo.UsageError, match=r"--fork-ratio|--min-votes"):
            contigo.contigs(path, tmp / "out.fa", comm=comm, **options)
