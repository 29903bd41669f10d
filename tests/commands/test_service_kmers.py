"""`contigo query` and `contigo serve`, on loopback."""

import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pytest
from pyarrow import flight

import reference
import samples
from contigo import ContigoError
from contigo.client import Client
from harness import CONTIGO, contigo, errors_in, needs, run
from serving import contents, exchange, serving

K = 33
READS = samples.awkward_reads(13, K)
COUNTS = reference.counts(READS, K, 2)
QUERIES = [READS[0][0].lower().replace("t", "u"), "ACGT", READS[1][0] + "N" + "C" * 35]
LINES = "".join(
    f"{query[at : at + K]}\t{COUNTS.get(reference.canonical(kmer), 0)}\n"
    for query in QUERIES
    for at, kmer in reference.occurrences(query, K)
)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    (folder / "reads.fq").write_text(samples.fastq(READS))
    (folder / "queries.fa").write_text(samples.fasta(samples.bare(QUERIES), 50))
    contigo("count", folder / "reads.fq", "-k", K, "-o", folder / "table.parquet", ranks=3)
    return folder / "table.parquet"


@pytest.mark.parametrize("ranks", [None, 3])
def test_query_prints_kmers_as_written(table, ranks):
    assert contigo("query", table, table.with_name("queries.fa"), ranks=ranks).stdout == LINES
    kmer, count = max(COUNTS.items())
    assert (
        contigo("query", table, reference.reverse(kmer), ranks=ranks).stdout == f"{reference.reverse(kmer)}\t{count}\n"
    )
    assert "gone.fa: cannot read" in errors_in(contigo("query", table, "gone.fa", ranks=ranks, status=1).stderr)[0]


def test_concurrent_clients_and_bad_requests(table):
    def ask(number):
        with Client(address) as client:
            for _ in range(10):
                assert client.count(sorted(COUNTS)[number::8]).tolist() == [
                    COUNTS[x] for x in sorted(COUNTS)[number::8]
                ]
                with pytest.raises(ContigoError, match="not 33 letters"):
                    client.count(["N" * K])

    with serving(table, "--listeners", 2, stop=signal.SIGINT) as (address, _):
        assert address.startswith("grpc://127.0.0.1:")
        list(ThreadPoolExecutor(8).map(ask, range(8)))
        raw = flight.connect(address)
        for columns, message in [
            ({"kmer": [1]}, "not text"),
            ({"kmer": ["A" * K, None]}, "nulls"),
            ({"other": ["A" * K]}, "column named kmer"),
            ({"kmer": [""] * 1_000_001}, "limited to"),
        ]:
            with pytest.raises(pa.ArrowException, match=message):
                exchange(raw, "count", pa.table(columns))
        with Client(address) as client:
            assert (client.count([max(COUNTS)] * 1_000_001) == COUNTS[max(COUNTS)]).all()
            assert (client.size(), contents(client)) == (len(COUNTS), COUNTS)
            assert client[reference.reverse(max(COUNTS))] == COUNTS[max(COUNTS)]
            assert client.find([min(COUNTS), "ACT" * 11])[1].tolist() == [True, False]
        reply = exchange(raw, "any words at all", pa.table({"kmer": [max(COUNTS)]}))
        assert reply == pa.table({"count": pa.array([COUNTS[max(COUNTS)]], pa.uint32())})
        no_mpi = {"MPI4PY_LIBMPI": "/nowhere/libmpi.so"}
        assert contigo("query", "--server", address, table.with_name("queries.fa"), env=no_mpi).stdout == LINES
        assert "in use" in contigo("serve", table, "--port", address.rpartition(":")[2], ranks=2, status=1).stderr
        silent = raw.do_exchange(flight.FlightDescriptor.for_command(b"count"))  # must not keep it from stopping
    assert silent
    assert len(errors_in(contigo("query", "--server", address, "ACGT", status=1).stderr)) == 1


@needs("openssl")
def test_any_other_address_needs_a_token_and_tls(table, tmp_path):
    certificate, key, token = (tmp_path / name for name in ("certificate.pem", "key.pem", "token"))
    subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.2", "-keyout", key, "-out", certificate]
    subprocess.run(
        ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject], check=True, capture_output=True
    )
    token.write_text("secret\n")
    host, tls = ["--host", "127.0.0.2"], ["--tls-cert", certificate, "--tls-key", key]
    for options in (tls, ["--token-file", token]):
        assert "give a token" in contigo("serve", table, *host, *options, status=2).stderr
    with serving(table, *host, *tls, "--token-file", token) as (address, _):
        for wrong in (None, "guess"):
            with pytest.raises(ContigoError, match="token is missing or wrong"):
                Client(address, token=wrong, tls_roots=Path(certificate).read_bytes())
        options = ["--server", address, "--tls-roots", certificate, "--token-file", token]
        assert contigo("query", *options, table.with_name("queries.fa")).stdout == LINES


def test_a_closed_pipe_ends_a_query_quietly(table):
    done = run(
        ["bash", "-c", 'set -o pipefail; "$@" | head -1', "bash", *CONTIGO, "query", table, "A" * 50_000], status=141
    )
    assert (done.stdout.count("\n"), done.stderr) == (1, "")


def test_query_takes_a_tsv_table_too(table, tmp_path):
    tsv, queries = tmp_path / "table.tsv", table.with_name("queries.fa")
    tsv.write_text("\ufeff" + reference.table(READS, K, 2).replace("\n", "\r\n").rstrip())
    assert contigo("query", tsv, queries, ranks=2).stdout == LINES
    assert "no votes" in contigo("contigs", tsv, "-o", "-", status=1).stderr
    lines = reference.table(READS, K, 2).splitlines(keepends=True)
    tsv.write_text("".join([*lines, lines[0]]))
    assert "listed twice" in errors_in(contigo("query", tsv, queries, ranks=2, status=1).stderr)[0]
