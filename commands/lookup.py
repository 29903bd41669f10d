"""`contigo query` and `contigo serve`. With --server, no MPI is loaded."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import pyarrow as pa

from ..dht.local.native import Array
from ..dht.local.routing import Ragged
from ..dht.store.paths import STANDARD_OUTPUT, writing_file
from ..dht.values.arrow import strings_from_arrow, strings_to_arrow, to_arrow
from ..errors import UsageError, interruption
from ..kmer import kmers
from ..kmer.reads import streams
from ..kmer.tables.query import query_lines
from .launch import is_first

DEFAULT_PORT = 8815


def query(
    sequences: str,
    table: str | None = None,
    server: str | None = None,
    token_file: str | None = None,
    tls_roots: str | None = None,
) -> None:
    if (table is None) == (server is None):
        raise UsageError("give TABLE and SEQUENCES, or --server and SEQUENCES")
    if table is not None:
        from ..kmer.tables.indices import CountIndex

        with CountIndex.load(None, table) as index:
            if is_first():  # its finds are one-sided, and the lines keep their order
                _print(query_lines(sequences, index.k, index._counts))
    elif server is not None and is_first():
        from ..client import Client

        with Client(server, token=_token(token_file), tls_roots=_read(tls_roots) if tls_roots else None) as client:

            def lookup(nodes: Array) -> Array:
                text = kmers.to_text(nodes, client.k)
                return client.count(strings_to_arrow(text.data, text.offsets, pa.large_string()))

            _print(query_lines(sequences, client.k, lookup))


def serve(
    table: str,
    host: str = "127.0.0.1",
    port: int = DEFAULT_PORT,
    token_file: str | None = None,
    tls_cert: str | None = None,
    tls_key: str | None = None,
) -> None:
    from ..dht.service import server as service
    from ..kmer.tables.indices import CountIndex

    if (tls_cert is None) != (tls_key is None):
        raise UsageError("--tls-cert and --tls-key go together")
    tls = (_read(tls_cert), _read(tls_key)) if tls_cert and tls_key else None
    endpoint = service.Endpoint(host, port, _token(token_file), tls)
    with suppress(KeyboardInterrupt), CountIndex.load(None, table) as index:  # a signal is how a service ends

        def answer(request: pa.Table) -> pa.Table:
            if request.column_names.count("kmer") != 1:
                raise UsageError("a request needs one column named kmer")
            nodes = kmers.parse(Ragged(*strings_from_arrow(request["kmer"])), index.k)
            return pa.Table.from_arrays([to_arrow(index._counts(nodes))], ["count"])

        service.serve(index.map._team, endpoint, {"k": index.k, "kmers": index.size()}, answer)


def _print(parts: Iterable[Array]) -> None:
    # Not sys.stdout, which would try a failed write again at exit. A broken pipe means that `head` has seen enough.
    with writing_file(STANDARD_OUTPUT), suppress(BrokenPipeError), open(os.dup(1), "wb") as out:
        for part in parts:
            if interruption.is_set():
                raise KeyboardInterrupt
            out.write(part.data)


def _read(path: str) -> bytes:
    with streams.reading_file(path):
        return Path(path).read_bytes()


def _token(path: str | None) -> str | None:
    return _read(path).decode(errors="replace").strip() if path else os.environ.get("CONTIGO_TOKEN") or None
