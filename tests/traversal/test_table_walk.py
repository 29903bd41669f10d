"""`walk:table`: the same bytes as every other backend, from lookups in the k-mer table alone."""

import json
from random import Random

import numpy as np
import pytest

import contigo
import reference
import samples
from harness import TINY, everyone, on_ranks, shared

TABLE = "walk:table"
AS_IN_THE_PAPER = {"backend": TABLE, "placement": "hash", "local_merge": False}
SETTINGS = [
    {"placement": "hash", "local_merge": False, "counter": "bloom"},
    {"placement": "minimizer", "local_merge": True, "counter": "bins"},
    {"placement": "hash", "local_merge": True, "counter": "bins"},
    {"placement": "minimizer", "local_merge": False, "counter": "bins"},
]


def check_contigs(comm, tmp, seed, k, settings, backend=TABLE):
    reads = samples.awkward_reads(seed, k)[: 2 if k < 6 else None]  # more would hold every k-mer
    path = shared(comm, tmp / "in.fq", samples.fastq(reads))
    least = 1 + seed % 2
    expected = reference.contigs(reads, k, least)
    for options in settings:
        contigo.contigs(path, tmp / "out.fa", comm=comm, k=k, min_count=least, backend=backend, **options)
        assert (tmp / "out.fa").read_text() == expected, (seed, k, options)


@pytest.mark.smoke
@pytest.mark.pt2pt
@on_ranks(1, 2, 3, (2, "tcp"))
def test_cycles_hairpins_and_palindromes(comm, tmp):
    assert "circular" in reference.contigs(samples.awkward_reads(7, 16), 16, 2)
    check_contigs(comm, tmp, 7, 16, SETTINGS if comm.size == 1 else SETTINGS[comm.size % 2 :: 2])


@pytest.mark.kernels
@on_ranks(2, tuning=TINY)
def test_wide_keys_many_walkers_and_tiny_buffers(comm, tmp):
    check_contigs(comm, tmp, 0, 33, SETTINGS[2:3], backend=f"{TABLE}:200")


@pytest.mark.slow
@on_ranks(2)
def test_every_width_of_key(comm, tmp):
    for seed, k in enumerate((3, 4, 31, 32, 64, 65, 255)):
        check_contigs(comm, tmp, seed, k, SETTINGS[seed % 2 :: 2], backend=f"{TABLE}:64")


def random_graph(random, k, stranded):
    """K-mers with any letters on their sides, so that many a neighbour is absent or does not point back."""
    text = samples.dna(random, 60)
    text += reference.reverse(text[-9:]) + "A" * (k + 2)
    sides = {}
    for i in range(1, len(text) - k):
        kmer = text[i : i + k]
        before, after = (base if random.random() < 0.9 else random.choice("ACGT") for base in text[i - 1 :: k + 1][:2])
        if not stranded and kmer == reference.reverse(kmer):
            before = reference.reverse(after)
        if not stranded and kmer != reference.canonical(kmer):
            kmer, before, after = map(reference.reverse, (kmer, after, before))
        sides.setdefault(kmer, before + after)
    return "".join(f"{kmer}\t{letters}\n" for kmer, letters in sides.items())


@on_ranks(1, 2)
def test_kmer_files_give_the_bytes_of_a_backend_on_lists(comm, tmp):
    for seed in range(16 if comm.size == 1 else 4):
        format = ("ufx", "cs267")[seed % 2]
        path = shared(comm, tmp / "in.txt", random_graph(Random(seed), 4 + seed % 3, format == "cs267"))
        options = {"comm": comm, "format": format, "placement": "hash", "local_merge": seed % 4 > 1}
        contigo.contigs(path, tmp / "lists.fa", backend="mep", **options)
        contigo.contigs(path, tmp / "table.fa", backend=TABLE, **options)
        assert (tmp / "table.fa").read_text() == (tmp / "lists.fa").read_text() != "", seed


@on_ranks(2)
def test_unitigs_cleaning_and_the_graph(comm, tmp):
    from contigo.traversal import Graph

    reads = samples.awkward_reads(3, 8)
    path = shared(comm, tmp / "in.fq", samples.fastq(reads))
    contigo.unitigs(path, tmp / "out.fa", comm=comm, k=8, edges="reads", **AS_IN_THE_PAPER)
    assert (tmp / "out.fa").read_text() == reference.unitigs(reads, 8, 2, "reads")
    contigo.unitigs(path, tmp / "lists.gfa", comm=comm, k=8, clean=True, backend="mep")
    with Graph(comm, path, k=8, backend=TABLE) as graph:
        assert graph.clean()
        graph.write(tmp / "table.gfa")
    assert (tmp / "table.gfa").read_text() == (tmp / "lists.gfa").read_text()


@on_ranks(1, 2)
def test_about_one_get_and_one_swap_for_each_kmer_and_none_before(comm, tmp):
    genome = samples.dna(Random(1), 20_000)
    path = shared(comm, tmp / "in.fa", samples.fasta(samples.bare([genome])))
    report = contigo.contigs(path, tmp / "out.fa", comm=comm, min_count=1, **AS_IN_THE_PAPER)
    kmers = len(genome) - 30 - 2  # the first and the last lack an extension
    walk = report["stages"]["traverse"]
    events = walk["events"]
    assert events["seeds"] + events["claims"] == kmers
    assert events["lookups"] == 2 * events["seeds"] + events["claims"]
    assert walk["operations"]["get"] > 0 and walk["operations"]["compare_swap"] > kmers
    assert "get" not in report["stages"]["table"]["operations"] and "finds" not in report["stages"]["table"]["events"]
    costs = report["results"]["per_kmer"]
    assert costs["lookups"] == round(events["lookups"] / kmers, 4)
    assert 1 < costs["lookups"] < costs["gets"] < 1.4 and 1 < costs["compare_swaps"] < 1.4


@on_ranks(2)
def test_lookups_step_over_the_flags(comm, tmp):
    from contigo.dht.rma.team import Team
    from contigo.dht.table import Table

    keys = np.arange(300, dtype=np.uint64)[:, None]
    rows = np.hstack([keys, keys + np.uint64(1000), np.zeros_like(keys)])
    with Team(comm) as team:
        table = Table.of_scattered(team, 1, 3, [rows[comm.rank : 200 : comm.size]], flagged=True)
        with team.meter.stage("find") as stage:
            found = table.find(keys)
        assert found.values.tolist() == [[1000 + key if key < 200 else 0] for key in range(300)]
        assert stage.events["probes"] >= 300 and stage.bytes["get"] % (4 * 16) == 0  # runs of keys and values
        assert team.meter.traffic[comm.rank] > 0
        offsets = table.flag_offsets(found.slots[:200])
        won = table.window.compare_swap(found.owners[:200], offsets, 0, np.full(200, comm.rank + 1)) == 0
        assert sorted(everyone(comm, np.flatnonzero(won))) == list(range(200))
        assert team.sum(np.count_nonzero(table.own_flags())) == 200
        assert np.array_equal(table.find(keys).values, found.values)


@on_ranks(2)
def test_its_trace_can_be_replayed(comm, tmp):
    from contigo.traversal.reports.replay import replay

    genome = samples.dna(Random(2), 80)
    path = shared(comm, tmp / "in.fa", samples.fasta(samples.bare([genome])))
    contigo.contigs(path, tmp / "out.fa", comm=comm, k=15, min_count=1, trace=tmp / "trace.json", **AS_IN_THE_PAPER)
    replay(tmp / "trace.json", tmp / "walk.html")
    walk = json.loads((tmp / "walk.html").read_text().partition("const walk = ")[2].partition(";\n")[0])
    (chain,) = walk["chains"]
    nodes = [walk["nodes"][node] for node in chain["nodes"]]
    kmers = [reference.reverse(node["letters"]) if node["flipped"] else node["letters"] for node in nodes]
    assert reference.canonical(kmers[0] + "".join(kmer[-1] for kmer in kmers[1:])) == reference.canonical(genome[1:-1])
    looked_up = set()
    for kind, _, by, on, _ in walk["steps"]:
        if kind == "lookups":
            looked_up.add((by, on))
        assert kind not in ("claims", "conflicts") or (by, on) in looked_up
    assert sum(on < 0 for _, on in looked_up) in (1, 2)  # one subcontig may have reached both ends


@on_ranks(2)
def test_bare_lists_are_refused(comm, tmp):
    from contigo.traversal import rank_lists

    with pytest.raises(contigo.UsageError, match="walk:table looks up k-mers"):
        rank_lists(comm, [-1], backend=TABLE)
    with pytest.raises(contigo.UsageError, match="walk:table looks up k-mers"):
        contigo.compare([], tmp / "out", comm=comm, lists=2, length=5, backends=["walk", f"{TABLE}:3"])
    assert not (tmp / "out").exists()
