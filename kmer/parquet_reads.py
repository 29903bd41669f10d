"""Reads as Parquet, which any number of ranks can share by row group, as SeqDB did for Meraculous.

A row is a read: its name, its sequence as written, and its qualities as Phred+33, or null for FASTA.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ..dht.arrow import strings_from_arrow, strings_to_arrow
from ..dht.parquet import Saved, write_parquet
from ..dht.paths import PathLike, check_parquet_name
from ..dht.routing import Ragged, slices_by_size
from . import parquet_counts
from .parse import Fields
from .sources import Access, Content, Source, open_sources
from .streams import Chunks, blaming

if TYPE_CHECKING:
    from ..dht.mpi import MPI
    from .reader import Records

KIND = "set of reads"

_SCHEMA = pa.schema([("name", pa.large_binary()), ("sequence", pa.large_string()), ("quality", pa.large_string())])
_LETTERS_PER_BATCH_ROW = 16  # so a row group has 8 million bases


def convert(
    inputs: PathLike | Sequence[PathLike], output: PathLike, *, comm: "MPI.Intracomm | None" = None, **options: Any
) -> dict[str, Any]:
    """Collective: write reads as one Parquet file, in their order. Returns the report."""
    from ..dht.job import running
    from .options import ReadOptions
    from .reader import Reader

    settings = ReadOptions(**options)
    check_parquet_name(output)
    with running("convert", comm, settings, output) as job:
        team, sources = job.team, open_sources(job.team, inputs)
        job.protect([source.path for source in sources])
        reader = Reader(team, sources, min_quality=1, phred=settings.phred)  # any threshold has the offset checked

        def write() -> None:
            groups = _row_groups(reader.records(fields=True), team.tuning.batch_rows * _LETTERS_PER_BATCH_ROW)
            encoding = {"compression": "zstd", "use_dictionary": False, "write_statistics": False}
            write_parquet(team, output, _SCHEMA, groups, lambda: {"kind": KIND}, **encoding)

        with team.meter.stage("convert"):
            reader.run(write)
        job.results.update(reads=reader.reads, bases=reader.bases)
    return job.report


def _row_groups(batches: Iterable["Records"], letters: int) -> Iterator[tuple[tuple[int, int], pa.Table]]:
    held: dict[tuple[int, int], list[pa.Table]] = {}  # by piece: pipes take turns
    size = 0
    for batch in batches:
        assert batch.fields is not None
        held.setdefault((batch.piece.index, batch.piece.start), []).append(_table(batch.fields, batch.phred))
        if (size := size + len(batch.codes)) >= letters:
            yield from ((place, pa.concat_tables(tables)) for place, tables in held.items())
            held, size = {}, 0
    yield from ((place, pa.concat_tables(tables)) for place, tables in held.items())


def _table(fields: Fields, phred: int) -> pa.Table:
    qualities = pa.nulls(len(fields.names), pa.large_string())
    if fields.qualities is not None:
        shifted = np.maximum(fields.qualities.data, phred) - (phred - 33)  # Solexa's negative scores become 0
        qualities = strings_to_arrow(shifted, fields.qualities.offsets, pa.large_string())
    names = strings_to_arrow(fields.names.data, fields.names.offsets, pa.large_binary())
    letters = strings_to_arrow(fields.letters.data, fields.letters.offsets, pa.large_string())
    return pa.Table.from_arrays([names, letters, qualities], schema=_SCHEMA)


def inspect_parquet(path: str) -> Source:
    saved = Saved(path, KIND, parquet_counts.KIND)
    return Source(path, Access.PARQUET, saved.groups, Content.READS if saved.kind == KIND else Content.TABLE, phred=33)


@lru_cache(maxsize=1)
def _open(path: str, identity: tuple[int, ...]) -> Saved:
    """A footer is parsed once for all its row groups, and again if the file is another by now."""
    return Saved(path, KIND)


def parquet_text(path: str, group: int, size: int, *, names: bool) -> Chunks:
    """A row group as FASTA or FASTQ, so that one parser checks all input."""
    with blaming(path):
        status = os.stat(path)
    saved = _open(path, (status.st_ino, status.st_size, status.st_mtime_ns))
    table = saved.group(group, ["sequence", "quality", *(["name"] if names else [])])
    with saved.reading():
        letters = Ragged(*strings_from_arrow(table["sequence"]))
        titles = Ragged(*strings_from_arrow(table["name"])) if names else Ragged(letters.data[:0], 0 * letters.offsets)
        qualities = None if table["quality"].null_count == len(table) else Ragged(*strings_from_arrow(table["quality"]))
    for run in slices_by_size(letters.offsets, size // 2 + 1):
        yield Fields(titles.part(run), letters.part(run), qualities and qualities.part(run)).text().data.tobytes()
