"""`count`, saved tables as input, UFX and CS267 files, and the k-mer indices."""

import gzip
import subprocess
from collections import Counter
from itertools import pairwise
from random import Random

import pytest

import contigo
import harness
import reference
import samples
from contigo import ContigoError, InputError, UsageError
from harness import TINY, data, needs, on_ranks, shared

BACKENDS = ["walk", "doubling", "mep", "paragraph", "sort"]


@pytest.mark.kernels
@on_ranks(1, 3)
def test_tables_and_histograms_of_both_counters(comm, tmp):
    for k, least in ((4, 1), (31, 2), (32, 1), (70, 3)):
        reads = samples.awkward_reads(3, k)
        path = shared(comm, tmp / "in.fq", samples.fastq(reads))
        spectrum = sorted(Counter(reference.counts(reads, k).values()).items())
        for counter in ("bins", "bloom"):
            options = {"comm": comm, "k": k, "min_count": least, "counter": counter}
            contigo.count(path, tmp / "out.tsv", histogram=tmp / "histogram.tsv", **options)
            assert (tmp / "out.tsv").read_text() == reference.table(reads, k, least)
            assert (tmp / "histogram.tsv").read_text() == "".join(f"{count}\t{n}\n" for count, n in spectrum)
            contigo.count(path, tmp / "out.ufx.gz", **options)
            assert gzip.decompress((tmp / "out.ufx.gz").read_bytes()).decode() == reference.ufx(reads, k, least)


@on_ranks(2)
def test_a_kmer_seen_70000_times(comm, tmp):
    kmer = samples.dna(Random(0), 31)
    path = shared(comm, tmp / "in.fa", f">\n{kmer}\n" * 70_000 + ">\n" + "T" * 70_030)
    for counter in ("bins", "bloom"):
        contigo.count(path, tmp / "out.tsv", comm=comm, counter=counter)
        assert (tmp / "out.tsv").read_text() == f"{'A' * 31}\t70000\n{reference.canonical(kmer)}\t70000\n"


@pytest.mark.slow
@needs("kmc", "kmc_tools", "jellyfish")
def test_counts_equal_those_of_kmc_and_jellyfish(tmp_path):
    reads = tmp_path / "reads.fq"
    reads.write_bytes(b"".join(gzip.decompress(path.read_bytes()) for path in data("ecoli-1k").glob("*.fq.gz")))
    peers = """kmc -k27 -ci1 -cs100000 -m2 -t1 reads.fq db . && kmc_tools transform db dump kmc.tsv &&
               jellyfish count -m27 -C -s1M reads.fq && jellyfish dump -ct mer_counts.jf > jellyfish.tsv"""
    subprocess.run(peers, shell=True, check=True, cwd=tmp_path, capture_output=True, timeout=harness.TIMEOUT)
    ours = harness.contigo("count", reads, "-k", 27, "--min-count", 1, "-o", "-", ranks=2).stdout.splitlines()
    for peer in ("kmc", "jellyfish"):
        assert ours == sorted((tmp_path / f"{peer}.tsv").read_text().splitlines()) != []


@pytest.mark.slow
@on_ranks(2)
def test_auto_takes_the_valley(comm, tmp):
    random = Random(1)
    genome = samples.dna(random, 4000)
    reads = samples.reads_of(random, [genome], 100, 40, 0.01)
    spectrum = Counter(reference.counts(reads, 21).values())
    valley = next(count for count in range(1, 99) if spectrum[count] <= spectrum[count + 1])
    assert 2 < valley < 10
    for own, least in ((reads, valley), (samples.bare([genome]), 1)):
        path = shared(comm, tmp / "in.fa", samples.fasta(own))
        contigo.count(path, tmp / "all.parquet", comm=comm, k=21, min_count=1, histogram=tmp / "plot.png")
        for source, counter in ((path, "bins"), (path, "bloom"), (tmp / "all.parquet", "bins")):
            report = contigo.count(source, tmp / "out.tsv", comm=comm, k=21, min_count="auto", counter=counter)
            assert report["results"]["min_count"] == least
            assert (tmp / "out.tsv").read_text() == reference.table(own, 21, least)
    assert (tmp / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@on_ranks(1, 3, tuning="batch_rows=400")
def test_a_saved_table_serves_several_thresholds(comm, tmp):
    table, out = tmp / "t.parquet", tmp / "out.fa"
    for k, form, placement in ((20, "packed", "minimizer"), (33, "packed", "hash"), (33, "text", "minimizer")):
        reads = samples.awkward_reads(4, k)
        path = shared(comm, tmp / "in.fq", samples.fastq(reads))
        contigo.count(path, table, comm=comm, k=k, min_count=2, min_quality=0, kmers=form)
        for least in (2, 4):
            contigo.contigs(table, out, comm=comm, min_count=least, placement=placement)
            assert out.read_text() == reference.contigs(reads, k, least, 0)
        for edges in ("overlap", "reads"):
            contigo.unitigs(table, out, comm=comm, min_count=3, edges=edges)
            assert out.read_text() == reference.unitigs(reads, k, 3, edges)
    contigo.count(path, table, comm=comm, k=33)
    for options in ({"k": 31}, {"min_count": 1}, {"min_quality": 30}, {"phred": 64}):
        with pytest.raises(UsageError, match=r"t\.parquet: "):
            contigo.contigs(table, out, comm=comm, **options)
    with pytest.raises(UsageError, match="--min-quality 0"):
        contigo.unitigs(table, out, comm=comm, edges="reads")
    with pytest.raises(UsageError, match="only input"):
        contigo.contigs([path, table], out, comm=comm)


@pytest.mark.kernels
@on_ranks(1, 3)
def test_ufx_gives_the_same_contigs_as_the_reads(comm, tmp):
    for k, backend in zip((8, 21, 32, 33, 70), BACKENDS, strict=True):
        reads = samples.awkward_reads(5, k)
        contigo.count(shared(comm, tmp / "in.fq", samples.fastq(reads)), tmp / "k.ufx", comm=comm, k=k)
        expected = samples.records(reference.contigs(reads, k, 2))
        expected = [([field for field in fields if field[:2] not in ("KC", "km")], text) for fields, text in expected]
        windows = "\ufeff" + (tmp / "k.ufx").read_text().replace("\n", "\r\n").rstrip()
        for path in (tmp / "k.ufx", shared(comm, tmp / "other", windows)):
            contigo.contigs(path, tmp / "out.fa", comm=comm, backend=backend)
            assert samples.records((tmp / "out.fa").read_text()) == expected


@pytest.mark.kernels
@on_ranks(1, 3, tuning=TINY)
def test_cs267(comm, tmp):
    random, k = Random(6), 20
    half = samples.dna(random, 30)
    expected = [samples.dna(random, length) for length in (20, 21, 50, 300)] + [half + reference.reverse(half)]
    expected.append(reference.reverse(expected[2]))  # a stranger to its reverse complement
    padded = [f"F{contig}F" for contig in expected]
    lines = [
        text[i : i + k] + random.choice(" \t") + text[i - 1] + text[i + k]
        for text in padded
        for i in range(1, len(text) - k)
    ]
    path = shared(comm, tmp / "test.txt", "\n".join(random.sample(lines, len(lines))) + "\n")
    for number, backend in enumerate(BACKENDS):
        options = {"backend": backend, "local_merge": number % 2 == 0, "placement": ("minimizer", "hash")[number // 3]}
        contigo.contigs(path, tmp / "out.txt", comm=comm, format="cs267", **options)
        assert (tmp / "out.txt").read_text().splitlines() == sorted(expected)
    with pytest.raises(InputError, match="--format cs267"):
        contigo.contigs(path, tmp / "out.txt", comm=comm)
    for last, message in (
        (lines[0], "listed twice"),
        ("ACGT FF", f"line {len(lines) + 1}: .*20 bases"),
        ("A" * k + " FQ", "two letters"),
    ):
        with pytest.raises(InputError, match=f"bad.txt: .*{message}"):
            contigo.contigs(
                shared(comm, tmp / "bad.txt", "\n".join([*lines, last])), tmp / "out.txt", comm=comm, format="cs267"
            )


@pytest.mark.slow
@on_ranks(2)
def test_spilling_changes_nothing_and_a_hopeless_limit_is_refused(comm, tmp):
    from contigo.dht.run import memory

    contigo.simulate(tmp / "in.fq", comm=comm, genome_size=150_000, coverage=200)
    plain = contigo.contigs(tmp / "in.fq", tmp / "plain.fa", comm=comm, min_count="auto")
    limit = 2 * (max(comm.allgather(memory.resident())) + (48 << 20))
    tight = contigo.contigs(tmp / "in.fq", tmp / "tight.fa", comm=comm, min_count="auto", max_memory=limit, tmp_dir=tmp)
    assert (
        "bytes spilled" in tight["stages"]["scan"]["events"]
        and "bytes spilled" not in plain["stages"]["scan"]["events"]
    )
    assert (tmp / "tight.fa").read_bytes() == (tmp / "plain.fa").read_bytes() != b""
    limit = 2 * (max(comm.allgather(memory.resident())) + (72 << 20))
    tight = contigo.partition(tmp / "in.fq", tmp / "tight.tsv", comm=comm, max_count=2, max_memory=limit, tmp_dir=tmp)
    assert "bytes spilled" in tight["stages"]["scan"]["events"] and tight["results"]["components"] > 1
    contigo.partition(tmp / "in.fq", tmp / "plain.tsv", comm=comm, max_count=2)
    assert (tmp / "tight.tsv").read_bytes() == (tmp / "plain.tsv").read_bytes()
    limit = 2 * (max(comm.allgather(memory.resident())) + (48 << 20))
    with pytest.raises(ContigoError, match=r"will need about \d+M on each node.* use \d+ nodes"):
        contigo.contigs(tmp / "in.fq", tmp / "no.fa", comm=comm, min_count=1, local_merge=False, max_memory=limit)
    with pytest.raises(ContigoError, match="too little to start"):
        contigo.contigs(tmp / "in.fq", tmp / "no.fa", comm=comm, max_memory="20M")


@on_ranks(2, slow=[1, 3])
def test_indices(comm, tmp):
    from contigo.kmer import CountIndex, PositionIndex

    reads = samples.awkward_reads(8, 6)[:12]
    paths = [
        shared(comm, tmp / "a.fq", samples.fastq(reads[:5])),
        shared(comm, tmp / "b.fa", samples.fasta(reads[5:], 7)),
    ]
    for k, canonical in ((6, True), (6, False), (35, True)):
        hits = {"C" * k: []}
        for number, (sequence, _) in enumerate(reads):
            for offset, kmer in reference.occurrences(sequence, k):
                hits.setdefault(kmer, []).append((number, offset, 1))
                if canonical and kmer != reference.reverse(kmer):
                    hits.setdefault(reference.reverse(kmer), []).append((number, offset, -1))
        with PositionIndex(comm, k, canonical=canonical) as index:
            index.add(paths[0])
            index.save(tmp / "index.parquet")
        with PositionIndex.load(comm, tmp / "index.parquet") as index:
            index.add(paths[1])
            found, offsets = index.find(list(hits))
            assert [found[a:b].tolist() for a, b in pairwise(offsets)] == list(hits.values())
        for ordered in (False, True):
            with CountIndex(comm, k, canonical=canonical, ordered=ordered) as index:
                index.add(paths)
                assert index.find(list(hits)).tolist() == list(map(len, hits.values()))
                stored = {
                    x: len(own)
                    for x, own in sorted(hits.items())
                    if own and (not canonical or x <= reference.reverse(x))
                }
                for prefix in ("A", "GT", "", max(stored)) if ordered else ():
                    assert list(index.starting_with(prefix).items()) == [
                        item for item in stored.items() if item[0].startswith(prefix)
                    ]
                assert index.erase([min(stored)]) == 1 and index.size() == len(stored) - 1
                with pytest.raises(UsageError, match="letters from"):
                    index.find(["N" * k])
