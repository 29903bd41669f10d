"""The histogram of counts, and what `--min-count auto` makes of it."""

import math
from collections import Counter
from random import Random

import numpy as np
import pytest

import contigo
import harness
import reference
import samples
from harness import on_ranks, shared


def sequenced(random, size, coverage, error_rate=0.005, k=31, length=100, unevenness=0.0):
    """From a model, with no reads: the counts of a genome's own k-mers, and how many wrong k-mers have each count.

    With `unevenness`, the rate of each substitution is log-normal with that sigma, as on a real instrument.
    """
    is_amplicon = size == length
    starts = [coverage] if is_amplicon else random.poisson(coverage / length, size - length + 1)
    depths = np.convolve(starts, np.ones(length - k + 1, int))
    all_right = (1 - error_rate) ** k
    odds = error_rate / (1 - error_rate) / 3
    # One substitution spoils k k-mers in a row, so their counts go together.
    sites = random.choice(depths, 3 * len(depths))
    rates = odds * random.lognormal(-(unevenness**2) / 2, unevenness, len(sites))
    errors = Counter(dict(enumerate((k * np.bincount(random.poisson(sites * all_right * rates))).tolist())))
    for wrong in range(2, 12) if error_rate else ():
        variants = math.comb(k, wrong) * 3**wrong * len(depths)
        mean = depths.mean() * all_right * odds**wrong
        for count in range(1, 20):
            errors[count] += random.poisson(variants * mean**count * math.exp(-mean) / math.factorial(count))
    del errors[0]
    return random.binomial(depths, all_right), +errors


def choices(members, **model):
    """For three seeds: the threshold, the least share kept of any genome, and the errors kept for each true k-mer."""
    from contigo.kmer.counting.histogram import Histogram
    from contigo.kmer.counting.threshold import choose

    for seed in range(3):
        random = np.random.default_rng(seed)
        genomes = [sequenced(random, size, coverage, **model) for size, coverage in members]
        errors = sum((own for _, own in genomes), Counter())
        histogram = Histogram.of_pairs(errors.items())
        for counts, _ in genomes:
            histogram.add(counts[counts > 0])
        threshold = choose(histogram, model.get("k", 31))
        kept = min(np.mean(counts >= threshold.min_count) for counts, _ in genomes)
        errors_kept = sum(distinct for count, distinct in errors.items() if count >= threshold.min_count)
        yield threshold, kept, errors_kept / sum(len(counts) for counts, _ in genomes)


@pytest.mark.parametrize(
    ("members", "model", "shape"),
    [
        ([(20_000, 15)], {}, "VALLEY"),
        ([(20_000, 100)], {"unevenness": 0.5}, "VALLEY"),
        ([(3000, 1000)], {}, "VALLEY"),
        ([(20_000, 30)], {"error_rate": 0}, "VALLEY"),
        ([(2000, 50_000)], {"error_rate": 0}, "VALLEY"),
        ([(50_000, 50)], {"error_rate": 0.05, "k": 21, "length": 2000}, "VALLEY"),
        ([(50_000, 200)], {"error_rate": 0.08, "k": 21, "length": 2000}, "VALLEY"),
        ([(100_000, 30), (1000, 1000)], {}, "VALLEY"),
        ([(1000, 5000)], {}, "DEEP"),
        ([(1000, 5000)], {"k": 63}, "DEEP"),
        ([(2000, 50_000)], {"error_rate": 0.001}, "DEEP"),
        ([(2000, 1_000_000)], {}, "DEEP"),
        ([(2000, 5000)], {"unevenness": 0.5}, "DEEP"),
        ([(5000, 5000), (5000, 100)], {}, "DEEP"),
        ([(250, 5000)], {"length": 250}, "DEEP"),
        ([(250, 100_000), (250, 10_000)], {"length": 250}, "DEEP"),
        ([(2000, 5000)], {"error_rate": 0.03}, "DEEP_OR_MIXED"),
    ],
)
def test_auto_parts_the_errors_from_the_genomes(members, model, shape):
    for threshold, kept, errors_kept in choices(members, **model):
        assert threshold.shape.name == shape
        assert kept > 0.93 and errors_kept < 0.07


@pytest.mark.parametrize(
    ("members", "shape", "min_count"),
    [
        ([(20_000, coverage) for coverage in (100, 20, 8, 5, 4, 3)], "UNEVEN", 2),
        ([(20_000, 40), (20_000, 12), (20_000, 5)], "UNEVEN", 2),
        ([(20_000, 100), (20_000, 3)], "UNEVEN", 2),
        ([(20_000, 1000), (20_000, 10)], "UNEVEN", 2),
        ([(100_000, 60), (10_000, 5)], "UNEVEN", 2),
        ([(200_000, 5), (5000, 300)], "UNEVEN", 2),
        ([(20_000, 1)], "NO_VALLEY", 1),
        ([(20_000, 3)], "NO_VALLEY", 1),
    ],
)
def test_auto_stays_low_where_a_genome_is_thin(members, shape, min_count):
    for threshold, _, _ in choices(members):
        assert (threshold.shape.name, threshold.min_count) == (shape, min_count)


def shotgun(random, size, coverage):
    genome = samples.dna(random, size)
    return genome, samples.reads_of(random, [genome], 100, coverage, 0.008)


@pytest.mark.slow
def test_auto_on_deep_and_on_uneven_reads(tmp_path):
    random = Random(2)
    genome, deep = shotgun(random, 200, 5000)
    uneven = [read for coverage in (60, 16, 6, 4) for read in shotgun(random, 2500, coverage)[1]]
    (tmp_path / "deep.fa").write_text(samples.fasta(deep))
    (tmp_path / "uneven.fa").write_text(samples.fasta(uneven))
    auto = ("--min-count", "auto", "-o", tmp_path / "out.fa")
    said = set()
    for ranks, counter in ((1, "bins"), (3, "bins"), (2, "bloom")):
        done = harness.contigo("contigs", tmp_path / "deep.fa", "--counter", counter, *auto, ranks=ranks)
        assert "warning" not in done.stderr
        said |= {line for line in done.stderr.splitlines() if "auto" in line}
        ((_, contig),) = samples.records((tmp_path / "out.fa").read_text())
        assert contig == reference.canonical(genome[1:-1])
        done = harness.contigo("unitigs", tmp_path / "uneven.fa", "--counter", counter, *auto, ranks=ranks)
        assert "warning: --min-count auto: taking 2," in done.stderr
    assert len(said) == 1


@pytest.mark.kernels
@on_ranks(2)
def test_high_counts_are_exact(comm, tmp):
    expected = {9_999: 1, 10_000: 2, 10_001: 1, 30_000: 1, 70_000: 1}
    runs = {"A": 9_999, "C": 10_001}
    reads = [letter * (count + 30) for letter, count in runs.items()] + ["AC" * 10_015, "AT" * 15_015, "CG" * 35_015]
    path = shared(comm, tmp / "in.fa", samples.fasta(samples.bare(reads)))
    lines = "".join(f"{count}\t{distinct}\n" for count, distinct in expected.items())
    contigo.count(path, tmp / "table.parquet", comm=comm)
    for source, counter in ((path, "bins"), (path, "bloom"), (tmp / "table.parquet", "bins")):
        for least, solid in ((2, 6), (20_000, 2), ("auto", 6)):
            if least == "auto" and source != path:
                continue  # it takes 1, and the table has nothing below 2
            options = {"counter": counter, "min_count": least, "histogram": tmp / "h.tsv"}
            report = contigo.count(source, tmp / "out.tsv", comm=comm, **options)
            assert (tmp / "h.tsv").read_text() == lines
            assert report["results"]["solid_kmers"] == solid == len((tmp / "out.tsv").read_text().splitlines())


@on_ranks(2)
def test_an_early_table_has_its_capped_histogram_put_right(comm, tmp):
    from contigo.dht.rma.team import Team
    from contigo.dht.store.parquet import Saved
    from contigo.kmer.tables.parquet_counts import KIND, read_counts, write_counts

    path = shared(comm, tmp / "in.fa", samples.fasta(samples.bare(["A" * 30_030, "C" * 20_030, "AC" * 20])))
    contigo.count(path, tmp / "new.parquet", comm=comm)
    saved = Saved(tmp / "new.parquet", KIND)
    capped = {**saved.details, "histogram": [[5, 2], [10_000, 2]]}
    with Team(comm) as team:
        parts = read_counts(saved, saved.share(team), votes=True)
        write_counts(team, tmp / "old.parquet", 31, parts, False, lambda: capped)
    contigo.count(tmp / "old.parquet", tmp / "out.tsv", comm=comm, histogram=tmp / "h.tsv")
    assert (tmp / "h.tsv").read_text() == "5\t2\n20000\t1\n30000\t1\n"
