"""`contigo convert`: reads as one Parquet file, with the columns that parquet_reads.py describes."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ...dht.rma.mpi import MPI
from ...dht.run.job import checking, running
from ...dht.store.parquet import write_parquet
from ...dht.store.paths import PathLike, check_parquet_name
from ...dht.values.arrow import strings_to_arrow
from .. import kinds
from ..options import ReadOptions, checked_options
from .batches import Records
from .parse import Fields
from .reader import Reader
from .sources import open_sources

Place = tuple[int, int]  # of a piece: its source, and its start there

_SCHEMA = pa.schema([("name", pa.large_binary()), ("sequence", pa.large_string()), ("quality", pa.large_string())])
_LETTERS_PER_BATCH_ROW = 16  # so a row group has 8 million letters of sequences and names


def convert(
    inputs: PathLike | Sequence[PathLike], output: PathLike, *, comm: MPI.Intracomm | None = None, **options: Any
) -> dict[str, Any]:
    """Collective: write reads as one Parquet file, in their order. Returns the report."""
    with checking(comm):
        settings = checked_options("convert", ReadOptions, options)
        check_parquet_name(output)
    with running("convert", comm, settings, output) as job:
        team = job.team
        sources = open_sources(team, inputs)
        job.protect([source.path for source in sources])
        reader = Reader(team, sources, min_quality=1, phred=settings.phred)  # any threshold has the offset checked

        def write() -> None:
            groups = _row_groups(reader.records(fields=True), team.tuning.batch_rows * _LETTERS_PER_BATCH_ROW)
            encoding = {"compression": "zstd", "use_dictionary": False, "write_statistics": False}
            write_parquet(team, output, _SCHEMA, groups, lambda: {"kind": kinds.READS}, **encoding)

        with team.meter.stage("convert"):
            reader.run(write)
        job.results.update(reads=reader.reads, bases=reader.bases)
    return job.report


def _row_groups(batches: Iterable[Records], letters: int) -> Iterator[tuple[Place, pa.Table]]:
    """Tables of about so many letters, each with the place of its piece, by which the file lists them."""
    held: dict[Place, list[pa.Table]] = defaultdict(list)  # pipes take turns, and each keeps its own order
    size = 0
    for batch in batches:
        assert batch.fields is not None
        place = (batch.piece.index, batch.piece.start)
        held[place].append(_table(batch.fields, batch.phred))
        size += len(batch.codes) + len(batch.fields.names.data)
        if size >= letters:
            yield from _joined(held)
            held.clear()
            size = 0
    yield from _joined(held)


def _joined(held: dict[Place, list[pa.Table]]) -> Iterator[tuple[Place, pa.Table]]:
    for place, tables in held.items():
        yield place, pa.concat_tables(tables)


def _table(fields: Fields, phred: int) -> pa.Table:
    qualities = pa.nulls(len(fields.names), pa.large_string())
    if fields.qualities is not None:
        shifted = np.maximum(fields.qualities.data, phred) - (phred - 33)  # Solexa's negative scores become 0
        qualities = strings_to_arrow(shifted, fields.qualities.offsets, pa.large_string())
    names = strings_to_arrow(fields.names.data, fields.names.offsets, pa.large_binary())
    letters = strings_to_arrow(fields.letters.data, fields.letters.offsets, pa.large_string())
    return pa.Table.from_arrays([names, letters, qualities], schema=_SCHEMA)
