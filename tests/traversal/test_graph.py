"""GFA, cleaning, the graph object, and read partitioning."""

from random import Random

import numpy as np
import pytest

import contigo
import reference
import samples
from contigo import ContigoError, InputError
from harness import TINY, everyone, on_ranks, shared
from reference import canonical, reverse

K = 21


def flawed_reads():
    """A genome at count 30 with a tip, a bubble and a weak bridge, each at count 2, and a tip on that tip."""
    random = Random(9)
    genome = samples.dna(random, 900)

    def other(at):
        return "ACGT"["ACGT".index(genome[at]) - 1]

    tip = genome[100:130] + other(130) + samples.dna(random, 9)
    twig = tip[:35] + "ACGT"["ACGT".index(tip[35]) - 1]
    bubble = genome[270:300] + other(300) + genome[301:330]
    bridge = genome[470:500] + other(500) + reverse(genome[670:700] + other(700))
    return genome, samples.bare([genome] * 30 + [tip, tip, twig, bubble, bridge] * 2)


@on_ranks(1, 2)
def test_gfa_is_valid_and_its_links_are_true(comm, tmp):
    import gfapy

    for k, edges in ((6, "overlap"), (8, "reads"), (15, "overlap")):
        reads = samples.awkward_reads(comm.size, k)
        contigo.unitigs(shared(comm, tmp / "in.fq", samples.fastq(reads)), tmp / "out.gfa", comm=comm, k=k, edges=edges)
        lines = [line.split("\t") for line in (tmp / "out.gfa").read_text().splitlines()]
        expected = samples.records(reference.unitigs(reads, k, 2, edges))
        assert [(line[1], line[2], line[3:6]) for line in lines if line[0] == "S"] == [
            (f[0], s, f[1:4]) for f, s in expected
        ]
        links = [tuple(line[1:5]) for line in lines if line[0] == "L"]
        assert links == [(f[0], *link.split(":")[1:]) for f, _ in expected for link in f if link[:2] == "L:"] != []
        strands = {(f[0], sign): s if sign == "+" else reverse(s) for f, s in expected for sign in "+-"}
        turn = {"+": "-", "-": "+"}
        for a, sign_a, b, sign_b in links:
            assert strands[a, sign_a][1 - k :] == strands[b, sign_b][: k - 1]
            assert (b, turn[sign_b], a, turn[sign_a]) in links
        if comm.rank == 0:
            gfapy.Gfa.from_file(str(tmp / "out.gfa")).validate()


@on_ranks(2)
def test_the_format_is_chosen_by_the_name_before_its_compression(comm, tmp):
    import bz2
    import lzma

    import pyarrow as pa

    from contigo.traversal import Graph

    path = shared(comm, tmp / "in.fq", samples.fastq(samples.awkward_reads(0, 15)))
    contigo.unitigs(path, tmp / "out.gfa.zst", comm=comm, k=15)
    with Graph(comm, path, k=15) as graph:
        for name in ("out.gfa", "out.GFA.bz2", "out.gfa.xz"):
            graph.write(tmp / name)
    plain = (tmp / "out.gfa").read_bytes()
    assert plain.startswith(b"H\tVN:Z:1.0\nS\t0\t")
    assert pa.input_stream(str(tmp / "out.gfa.zst"), compression="zstd").read() == plain
    assert bz2.decompress((tmp / "out.GFA.bz2").read_bytes()) == plain
    assert lzma.decompress((tmp / "out.gfa.xz").read_bytes()) == plain
    with pytest.raises(contigo.UsageError, match="no links to write as GFA"):
        contigo.contigs(path, tmp / "contigs.gfa.xz", comm=comm)


@on_ranks(1, 3)
def test_cleaning_leaves_the_genome(comm, tmp):
    genome, reads = flawed_reads()
    path, out = shared(comm, tmp / "in.fa", samples.fasta(reads)), tmp / "out.fa"
    for backend, edges in (("walk", "overlap"), ("mep", "reads")):
        passes = contigo.unitigs(path, out, comm=comm, k=K, clean=True, backend=backend, edges=edges)["results"][
            "cleaning"
        ]
        assert [sequence for _, sequence in samples.records(out.read_text())] == [canonical(genome)]
        removed = [[step[kind] for kind in ("tips", "bubbles", "weak_links", "weak_chains")] for step in passes]
        assert removed == [[1, 1, 0, 0], [1, 0, 0, 0], [0, 0, 2, 1]]
    contigo.unitigs(path, out, comm=comm, k=K, clean=True, tip_length=0, bubble_length=0, weak_ratio=0)
    assert out.read_text() == reference.unitigs(reads, K, 2)


@pytest.mark.slow
@on_ranks(3)
def test_cleaning_is_the_same_on_any_ranks(comm, tmp):
    from contigo.dht.rma.mpi import MPI

    for seed, k in enumerate((6, 9, 17)):
        path = shared(comm, tmp / "in.fq", samples.fastq(samples.awkward_reads(seed, k)))
        options = {"k": k, "min_count": 1, "clean": True, "weak_ratio": 0.3, "edges": ("overlap", "reads")[seed % 2]}
        together = contigo.unitigs(path, tmp / "all.gfa", comm=comm, placement="hash", **options)
        backend = ("doubling", "paragraph", "sort")[comm.rank]
        alone = contigo.unitigs(path, own := tmp / f"{comm.rank}.gfa", comm=MPI.COMM_SELF, backend=backend, **options)
        assert own.read_bytes() == (tmp / "all.gfa").read_bytes()
        assert alone["results"]["cleaning"] == together["results"]["cleaning"] != []


@on_ranks(1, 3)
def test_vertices_and_edges_can_be_found_and_erased(comm, tmp):
    from contigo.traversal import Graph

    for k in (6, 33):
        random, reads = Random(k), samples.awkward_reads(2, k)
        nodes, overlapping = reference.graph(reads, k, 2, "overlap")
        cut = set()

        def following(x, cut=cut, overlapping=overlapping):
            return [base for base in overlapping(x) if canonical(x + base) not in cut]

        with Graph(comm, shared(comm, tmp / "in.fq", samples.fastq(reads)), k=k) as graph:
            for _ in range(2):
                assert graph.size() == len(nodes)
                assert graph.find_vertices([reverse(x) for x in nodes]).tolist() == list(nodes.values())
                for x in random.sample(sorted(nodes), 15):
                    before = sorted(reverse(base) + x[:-1] for base in following(reverse(x)))
                    assert graph.neighbours(x) == (before, [x[1:] + base for base in following(x)])
                forks = [x for x in sorted(nodes) if len(following(x)) > 1 or len(following(reverse(x))) > 1]
                graph.write(tmp / "out.fa")
                assert sorted(everyone(comm, graph.branches())) == forks
                assert (tmp / "out.fa").read_text() == reference.fasta(nodes, following, k, True)
                doomed = [reverse(x) for x in random.sample(sorted(nodes), 9)]
                assert graph.erase_vertices(doomed[comm.rank :: comm.size]) == 9
                for x in doomed:
                    del nodes[canonical(x)]
                edges = [x + base for x in random.sample(sorted(nodes), 12) for base in following(x)[:1]]
                assert graph.find_edges(edges).all() and not graph.find_vertices(doomed).any()
                graph.erase_edges(edges[comm.rank :: comm.size])
                assert not graph.find_edges([reverse(edge) for edge in edges]).any()
                cut.update(map(canonical, edges))


@on_ranks(1, 2)
def test_chain_summaries_and_predicates(comm, tmp):
    from contigo.traversal import Graph

    genome, reads = flawed_reads()
    counts = reference.counts(reads, K)
    with Graph(comm, shared(comm, tmp / "in.fa", samples.fasta(reads)), k=K) as graph:
        rows = everyone(comm, graph.chains().to_pylist())
        assert [row["sequence"] for row in rows] == [s for _, s in samples.records(reference.unitigs(reads, K, 2))]
        for row in rows:
            own = [counts[canonical(x)] for _, x in reference.occurrences(row["sequence"], K)]
            assert (row["least_count"], row["greatest_count"], row["mean_count"]) == (min(own), max(own), np.mean(own))
        assert graph.remove_tips(lambda tips: tips["length"].to_numpy() < 0) == 0
        assert graph.pop_bubbles(lambda arms: arms["mean_count"].to_numpy() * 15 == arms["rival_count"].to_numpy()) == 1
        assert graph.size() == len(counts) - K
        assert graph.remove_tips(lambda tips: tips["greatest_count"].to_numpy() < 10) == 2
        assert len(graph.clean()) == 2
        assert graph.size() == len(genome) - K + 1 and not everyone(comm, graph.branches())
        graph.erase_vertices([])  # the chains are built again, from the vertices
        assert everyone(comm, graph.chains()["sequence"].to_pylist()) == [canonical(genome)]


def labels_in(path):
    rows = [line.split("\t") for line in path.read_text().splitlines()]
    assert [int(row[0]) for row in rows] == list(range(len(rows)))
    return [int(row[1]) for row in rows]


@pytest.mark.kernels
@on_ranks(1, 3, tuning=TINY.replace("block_bytes=97", "block_bytes=997"))
def test_partition_agrees_with_union_find(comm, tmp):
    import gzip

    import pyarrow.parquet as pq

    random = Random(4)
    reads = samples.reads_of(random, [samples.dna(random, 4000), "A" * 200], 50, 1, 0.01)[:80] + [("", "")] * 2
    paths = [shared(comm, tmp / "1.fq.gz", gzip.compress(samples.fastq(reads[:41]).encode()))]
    paths.append(shared(comm, tmp / "2.fa", samples.fasta(reads[41:], 20)))
    for k, limits in ((15, {}), (34, {}), (9, {"min_count": 3}), (8, {"max_count": 2})):
        report = contigo.partition(paths, tmp / "out.tsv", comm=comm, k=k, **limits)["results"]
        assert labels_in(tmp / "out.tsv") == (expected := reference.partition(reads, k, **limits))
        assert 1 < report["components"] == len(set(expected)) < len(reads)
        assert report["largest_component"] == max(map(expected.count, expected))
    contigo.partition(paths, tmp / "out.parquet", comm=comm, k=25, paired=True)
    expected = reference.partition(reads, 25, mates=[(i, i + 41) for i in range(41)])
    assert pq.read_table(tmp / "out.parquet").to_pydict() == {"read": list(range(82)), "label": expected}
    contigo.partition(
        shared(comm, tmp / "both.fq", samples.fastq(reads)), tmp / "out.tsv", comm=comm, k=25, paired=True
    )
    assert labels_in(tmp / "out.tsv") == reference.partition(reads, 25, mates=[(i, i + 1) for i in range(0, 82, 2)])
    for inputs in (paths[0], [paths[0], tmp / "both.fq"]):
        with pytest.raises(InputError, match=r"1\.fq\.gz: --paired"):
            contigo.partition(inputs, tmp / "out.tsv", comm=comm, paired=True)


@pytest.mark.slow
@pytest.mark.kernels
@on_ranks(1, 2)
def test_partition_of_awkward_reads_at_every_width(comm, tmp):
    """Copies on both strands, repeats, breaks, and reads longer than a slice of the scan."""
    for seed, k in enumerate((4, 12, 31, 32, 33, 64, 65, 255)):
        random = Random(seed)
        genomes = [samples.dna(random, size) for size in (6000, 900, 900)] + ["AC" * 200, "A" * 300]
        reads = samples.reads_of(random, genomes, k + 25, 2, 0.2 / k)
        reads += [(genomes[0][:2100] + "N" + genomes[1][:300], "I" * 2401), ("N", "I"), ("", "")]
        reads += [(reverse(text), quality) for text, quality in reads[::7] if set(text) <= set("ACGT")]
        random.shuffle(reads)
        path = shared(comm, tmp / "in.fq", samples.fastq(reads))
        for limits in ({}, {"min_count": 4}, {"max_count": 2}, {"min_count": 3, "max_count": 3}):
            contigo.partition(path, tmp / "out.tsv", comm=comm, k=k, **limits)
            assert labels_in(tmp / "out.tsv") == reference.partition(reads, k, **limits), (k, limits)


@pytest.mark.kernels
def test_a_forest_keeps_the_components_as_it_grows():
    from scipy.sparse import coo_array, csgraph

    from contigo.traversal.partition.forest import Forest

    count, stretch = 200_000, 1 << 25
    edges, forest = np.random.default_rng(0).integers(0, count, (110_000, 2)), Forest()
    edges[:2] = [[0, 5], [7, 7]]
    for part in np.array_split(edges, 7):
        forest.add(part * stretch)
    _, groups = csgraph.connected_components(coo_array((np.ones(len(edges)), edges.T), (count, count)), directed=False)
    least = np.unique(groups, return_index=True)[1][groups].tolist()
    expected = [[vertex * stretch, root * stretch] for vertex, root in enumerate(least) if vertex != root]
    assert sorted(forest.edges().tolist()) == expected


@on_ranks(1, 3, tuning="block_bytes=5000")
def test_bins_separate_a_mix_of_genomes(comm, tmp):
    random = Random(2)
    genomes = [samples.dna(random, 600) for _ in range(12)]
    fragments = [
        (origin, genome[start : start + 160]) for origin, genome in enumerate(genomes) for start in range(0, 440, 20)
    ]
    random.shuffle(fragments)
    files = [
        [
            f"@g{origin}.{i}/{mate}\té\n{(text if mate == 1 else reverse(text))[:70]}\n+\n{'I5#' * 23}@\n"
            for i, (origin, text) in enumerate(fragments)
        ]
        for mate in (1, 2)
    ]
    paths = [shared(comm, tmp / f"{mate}.fq", "".join(own)) for mate, own in enumerate(files)]
    for count in (99, 5):  # the second run replaces the first one's files
        report = contigo.partition(paths, tmp / "out.tsv", comm=comm, paired=True, bins=tmp / "bins", bin_count=count)
        assert (report["results"]["components"], report["results"]["bins"]) == (12, min(12, count))
        assert len(list((tmp / "bins").iterdir())) == 2 * min(12, count)
        placed = []
        for first in sorted((tmp / "bins").glob("*_1.fq")):
            origins = {int(line[2:].split(".")[0]) for line in first.read_text().splitlines()[::4]}
            for own, path in zip(files, (first, first.with_name(first.name.replace("_1.", "_2."))), strict=True):
                assert path.read_text() == "".join(
                    text for text, (origin, _) in zip(own, fragments, strict=True) if origin in origins
                )
            placed += origins
        assert sorted(placed) == list(range(12))
    shared(comm, tmp / "bins/notes.txt", "mine")
    with pytest.raises(ContigoError, match="other than earlier bins"):
        contigo.partition(paths, tmp / "out.tsv", comm=comm, bins=tmp / "bins")
    assert not everyone(comm, tmp.glob(".*"))
