"""KMER<TAB>COUNT lines as input, as `contigo count`, KMC and Jellyfish write them."""

from collections.abc import Iterator
from io import BytesIO

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ...dht.local.native import Array
from ...dht.local.routing import Ragged
from ...dht.values.arrow import from_arrow, strings_from_arrow
from ...errors import InputError
from .. import kmers
from ..reads import streams
from ..reads.other_formats import COUNT_LINE
from ..reads.sources import Access, Source

_BLOCK_BYTES = 8 << 20


def k_of(path: str) -> int | None:
    """None if the file is not of this kind."""
    line = COUNT_LINE.match(streams.significant(streams.head_of(Source(path, Access.STREAM).text(streams.HEAD_BYTES))))
    return len(line[1]) if line and kmers.SMALLEST_K <= len(line[1]) <= kmers.LARGEST_K else None


def read_tsv(path: str, k: int) -> Iterator[tuple[Array, Array]]:
    """Batches of canonical k-mers and their counts."""
    chunks, held = Source(path, Access.STREAM).text(_BLOCK_BYTES), b""
    while (block := streams.head_of(chunks, _BLOCK_BYTES)) or held:
        text, _, held = (held + block).rpartition(b"\n") if block else (held, b"", b"")
        try:
            if len(held) > _BLOCK_BYTES:
                raise ValueError("a line has no end")
            if text.strip():
                yield _parse(text, k)
        except ValueError as error:
            raise InputError(f"{path}: this is not a table of {k}-mers and their counts ({error})") from error


def _parse(text: bytes, k: int) -> tuple[Array, Array]:
    types = {"kmer": pa.binary(), "count": pa.uint32()}
    reading = csv.ReadOptions(column_names=list(types), use_threads=False)
    table = csv.read_csv(
        BytesIO(text), reading, csv.ParseOptions(delimiter="\t"), csv.ConvertOptions(column_types=types)
    )
    nodes = kmers.parse(Ragged(*strings_from_arrow(table["kmer"])), k)
    if len(kmers.not_canonical(nodes, k)):
        raise ValueError("not all of them are canonical")
    return nodes, from_arrow(table["count"], np.dtype(np.uint32))
