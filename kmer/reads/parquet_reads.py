"""Reads as Parquet, which any number of ranks can share by row group, as SeqDB did for Meraculous.

A row is a read: its name, its sequence as written, and its qualities as Phred+33, or null for FASTA.
"""

import os
from functools import lru_cache

import numpy as np
import pyarrow as pa

from ...dht.local.routing import Ragged, slices_by_size
from ...dht.store.parquet import Saved
from ...dht.values.arrow import strings_from_arrow
from .. import kinds
from .parse import Fields
from .streams import Chunks, reading_file


@lru_cache(maxsize=1)
def _open(path: str, identity: tuple[int, ...]) -> Saved:
    """A footer is parsed once for all its row groups, and again if the file is another by now."""
    return Saved(path, kinds.READS)


def parquet_text(path: str, group: int, size: int, *, names: bool) -> Chunks:
    """A row group as FASTA or FASTQ, so that one parser checks all input."""
    with reading_file(path):
        status = os.stat(path)
    saved = _open(path, (status.st_ino, status.st_size, status.st_mtime_ns))
    columns = ["sequence", "quality", "name"] if names else ["sequence", "quality"]
    table = saved.group(group, columns)
    with saved.reading():
        letters = _strings(table["sequence"])
        empty_titles = Ragged(letters.data[:0], np.zeros_like(letters.offsets))
        titles = _strings(table["name"]) if names else empty_titles
        is_fasta = table["quality"].null_count == len(table)
        qualities = None if is_fasta else _strings(table["quality"])
    letters_per_chunk = size // 2 + 1  # the other half is for their qualities
    for run in slices_by_size(letters.offsets, letters_per_chunk):
        fields = Fields(titles.part(run), letters.part(run), None if qualities is None else qualities.part(run))
        yield fields.text().data.tobytes()


def _strings(column: pa.ChunkedArray) -> Ragged:
    data, offsets = strings_from_arrow(column)
    return Ragged(data, offsets)
