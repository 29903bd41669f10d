"""The lines of `contigo query`, whoever has the counts. Nothing here needs MPI."""

import os
import re
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from ...dht.local import text
from ...dht.local.native import Array, kernels
from ...dht.local.routing import Ragged
from ...errors import InputError
from .. import kmers
from ..reads import streams
from ..reads.other_formats import refuse_other_formats
from ..reads.parse import END, ParseError, Parser
from ..reads.sources import Access, Source, inspect, need_reads

_BLOCK_BYTES = 1 << 20
_KMERS_PER_LOOKUP = 1 << 19


def query_lines(sequences: str, k: int, lookup: Callable[[Array], Array]) -> Iterator[Array]:
    """KMER<TAB>COUNT for each k-mer, as written. `sequences` names a file, or is a sequence itself."""
    for name, chunks in _texts(sequences):
        parser = Parser(whole_records=True, fields=True)
        try:
            for block in chain(filter(None, parser.blocks(chunks, _BLOCK_BYTES)), [None]):
                if parser.state.format == kernels.FORMAT_UNKNOWN:
                    refuse_other_formats(name, block or b"")
                codes = parser.feed(block or b"", at_end=block is None)
                assert parser.fields is not None
                yield from _lines(codes, parser.fields.letters.data, k, lookup)
        except ParseError as error:
            raise InputError(f"{name}: line {error.line}: {error.cause}") from None


def _lines(codes: Array, letters: Array, k: int, lookup: Callable[[Array], Array]) -> Iterator[Array]:
    ends = np.flatnonzero(codes == END)
    for start in range(0, len(codes), _KMERS_PER_LOOKUP):
        nodes, positions = kmers.from_codes(codes[start : start + _KMERS_PER_LOOKUP + k - 1], k)
        positions += start
        written = Ragged(np.empty(len(nodes) * k, np.uint8), np.arange(len(nodes) + 1) * k)
        kernels.take_strings(
            letters, positions - ends.searchsorted(positions), written.offsets, len(nodes), written.data
        )
        if len(nodes):
            yield text.join(written, b"\t", lookup(nodes), b"\n").data


def _texts(sequences: str) -> Iterator[tuple[str, streams.Chunks]]:
    if re.fullmatch("[ACGTUNacgtun]+", sequences) and not os.path.exists(sequences):
        yield "the sequence", iter([b">\n" + sequences.encode()])
        return
    sources: list[Source] = list(inspect(sequences))
    need_reads(sources)
    for source in sources:
        if source.access is Access.PARQUET:
            from ..reads.parquet_reads import parquet_text

            for group in range(source.size):
                yield source.name, parquet_text(source.path, group, _BLOCK_BYTES, names=False)
        else:
            yield source.name, source.text(_BLOCK_BYTES)
