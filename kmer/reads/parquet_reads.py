"""Reads as Parquet, which any number of ranks can share by row group, as SeqDB did for Meraculous.

A row is a read: its name, its sequence as written, and its qualities as Phred+33, or null for FASTA.
"""

import os
from functools import lru_cache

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
    table = saved.group(group, ["sequence", "quality", *(["name"] if names else [])])
    with saved.reading():
        letters = Ragged(*strings_from_arrow(table["sequence"]))
        titles = Ragged(*strings_from_arrow(table["name"])) if names else Ragged(letters.data[:0], 0 * letters.offsets)
        qualities = None if table["quality"].null_count == len(table) else Ragged(*strings_from_arrow(table["quality"]))
    for run in slices_by_size(letters.offsets, size // 2 + 1):
        yield Fields(titles.part(run), letters.part(run), qualities and qualities.part(run)).text().data.tobytes()
