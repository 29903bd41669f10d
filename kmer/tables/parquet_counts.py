"""The saved k-mer table: a Parquet file with each k-mer's count and votes, in no particular order."""

import sys
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pyarrow as pa

from ...dht.local.native import Array
from ...dht.local.routing import Ragged
from ...dht.rma.team import Team
from ...dht.store.parquet import Details, Saved, write_parquet
from ...dht.store.paths import PathLike
from ...dht.values.arrow import from_arrow, strings_from_arrow, strings_to_arrow, to_arrow
from .. import kinds, kmers
from ..kmers import Counts

KIND = kinds.KMER_TABLE

# In the order of Counts.votes. What follows the reverse complement is, complemented, what comes before.
VOTE_COLUMNS = [f"right_{base}" for base in "acgt"] + [f"left_{base}" for base in "tgca"]
_COUNT = np.dtype(np.uint32)

# Whoever opens a table holds its footer, which has about 8 kB for each row group. So groups are large, and a rank
# holds one while it writes, but never while it reads.
_GROUP_BYTES_PER_BATCH_ROW = 128  # 64 MiB: 1.5 million 31-mers
_SMALLEST_GROUP_SHARE = 16  # with no memory to spare, a group has 1/16 of that
_SPARE_SHARE = 8  # a group takes up to 1/8 of the spare memory
_ROWS_AT_A_TIME = 1 << 16  # that are turned from rows to columns or back, which is fastest inside the cache


def write_counts(
    team: Team,
    path: PathLike,
    k: int,
    parts: Iterable[Counts],
    as_text: bool,
    details: Callable[[], Details],
    memory: int = sys.maxsize,
) -> None:
    """Collective. `memory` is what this rank has to spare."""
    largest = _GROUP_BYTES_PER_BATCH_ROW * team.tuning.batch_rows
    group_bytes = min(largest, max(memory // _SPARE_SHARE, largest // _SMALLEST_GROUP_SHARE))
    batches = (_to_arrow(part, k, as_text) for part in _joined(parts, min(_ROWS_AT_A_TIME, team.tuning.batch_rows)))
    write_parquet(
        team,
        path,
        _to_arrow(Counts.none(k), k, as_text).schema,
        _row_groups(batches, group_bytes),
        lambda: {"kind": KIND, "k": k, "kmers": "text" if as_text else "packed", **details()},
        use_dictionary=False,
        column_encoding=dict.fromkeys(["count", *VOTE_COLUMNS], "DELTA_BINARY_PACKED"),  # the fastest small one
        write_batch_size=1 << 14,
        compression="snappy" if as_text else "none",
        write_statistics=False,
    )


def read_counts(saved: Saved, groups: range, *, votes: bool) -> Iterator[Counts]:
    """Without `votes`, they are not read, and are all 0."""
    vote_columns = VOTE_COLUMNS if votes else []
    for number in groups:
        for batch in saved.batches(number, ["kmer", "count", *vote_columns], _ROWS_AT_A_TIME):
            with saved.reading():
                part = _from_arrow(batch, saved.details["k"], vote_columns)
            yield part


def _joined(parts: Iterable[Counts], rows: int) -> Iterator[Counts]:
    """Parts of at least so many rows, but for the last."""
    held: list[Counts] = []
    count = 0
    for part in parts:
        held.append(part)
        count += len(part)
        if count >= rows:
            yield Counts.concatenate(held)
            held = []
            count = 0
    if held:
        yield Counts.concatenate(held)


def _row_groups(batches: Iterable[pa.RecordBatch], size: int) -> Iterator[tuple[int, pa.Table]]:
    """Tables of at least so many bytes, but for the last. All have the key 0, since their order is free."""
    held: list[pa.RecordBatch] = []
    gathered = 0
    for batch in batches:
        held.append(batch)
        gathered += batch.nbytes
        if gathered >= size:
            yield 0, pa.Table.from_batches(held)
            held = []
            gathered = 0
    if held:
        yield 0, pa.Table.from_batches(held)


def _to_arrow(part: Counts, k: int, as_text: bool) -> pa.RecordBatch:
    columns = {"kmer": _encode(part.kmers, k, as_text), "count": to_arrow(part.counts)}
    for name, votes in zip(VOTE_COLUMNS, np.ascontiguousarray(part.votes.T), strict=True):
        columns[name] = to_arrow(votes)
    schema = pa.schema([pa.field(name, column.type, nullable=False) for name, column in columns.items()])
    return pa.RecordBatch.from_arrays(list(columns.values()), schema=schema)


def _from_arrow(batch: pa.RecordBatch, k: int, vote_columns: list[str]) -> Counts:
    nodes = _decode(batch["kmer"], k)
    bases_in_first_word = (k - 1) % 32 + 1
    too_long = nodes[:, 0] > np.uint64(4**bases_in_first_word - 1)
    if too_long.any() or len(kmers.not_canonical(nodes, k)):
        raise ValueError(f"not all its k-mers are canonical {k}-mers")
    votes = np.zeros((len(nodes), len(VOTE_COLUMNS)), _COUNT)
    for way, name in enumerate(vote_columns):
        votes[:, way] = from_arrow(batch[name], _COUNT)
    return Counts(nodes, from_arrow(batch["count"], _COUNT), votes)


def _encode(nodes: Array, k: int, as_text: bool) -> pa.Array:
    if as_text:
        text = kmers.to_text(nodes, k)
        return strings_to_arrow(text.data, text.offsets, pa.large_string())
    words = kmers.words_for(k)
    if words == 1:
        return to_arrow(nodes[:, 0])
    as_bytes = nodes.astype(">u8").view(f"V{8 * words}")  # big-endian, so that they sort as k-mers do
    return to_arrow(as_bytes[:, 0])


def _decode(column: pa.Array, k: int) -> Array:
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        letters, offsets = strings_from_arrow(column)
        return kmers.parse(Ragged(letters, offsets), k)
    words = kmers.words_for(k)
    if words == 1:
        return from_arrow(column, np.dtype(np.uint64))[:, None]
    as_bytes = from_arrow(column, np.dtype(f"V{8 * words}"))
    return as_bytes.view(">u8").reshape(-1, words).astype(np.uint64)
