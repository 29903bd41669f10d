"""The saved k-mer table: a Parquet file with each k-mer's count and votes, in no particular order."""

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


def write_counts(
    team: Team, path: PathLike, k: int, parts: Iterable[Counts], as_text: bool, details: Callable[[], Details]
) -> None:
    def table(part: Counts) -> pa.Table:
        columns = [_encode(part.kmers, k, as_text), *map(to_arrow, (part.counts, *np.ascontiguousarray(part.votes.T)))]
        names = ["kmer", "count", *VOTE_COLUMNS]
        schema = pa.schema([pa.field(name, column.type, False) for name, column in zip(names, columns, strict=True)])
        return pa.Table.from_arrays(columns, schema=schema)

    write_parquet(
        team,
        path,
        table(Counts.none(k)).schema,
        ((0, table(part)) for part in _regrouped(parts, team.tuning.batch_rows // 8)),
        lambda: {"kind": KIND, "k": k, "kmers": "text" if as_text else "packed", **details()},
        use_dictionary=False,
        column_encoding=dict.fromkeys(["count", *VOTE_COLUMNS], "DELTA_BINARY_PACKED"),  # the fastest small one
        write_batch_size=1 << 14,
        compression="snappy" if as_text else "none",
        write_statistics=False,
    )


def read_counts(saved: Saved, groups: range, *, votes: bool) -> Iterator[Counts]:
    """Without `votes`, they are not read, and are all 0."""
    k, vote_columns = saved.details["k"], VOTE_COLUMNS if votes else []
    for number in groups:
        table = saved.group(number, ["kmer", "count", *vote_columns])
        with saved.reading():
            part = Counts(
                _decode(table["kmer"], k), from_arrow(table["count"], _COUNT), np.zeros((len(table), 8), _COUNT)
            )
            for way, name in enumerate(vote_columns):
                part.votes[:, way] = from_arrow(table[name], _COUNT)
            too_long = part.kmers[:, 0] >> np.uint64(2 * ((k - 1) % 32)) > 3
            if too_long.any() or len(kmers.not_canonical(part.kmers, k)):
                raise ValueError(f"not all its k-mers are canonical {k}-mers")
        yield part


def _regrouped(parts: Iterable[Counts], rows: int) -> Iterator[Counts]:
    held: list[Counts] = []
    for part in parts:
        held.append(part)
        if sum(map(len, held)) >= rows:
            yield Counts.concatenate(held)
            held = []
    if held:
        yield Counts.concatenate(held)


def _encode(nodes: Array, k: int, as_text: bool) -> pa.Array:
    if as_text:
        text = kmers.to_text(nodes, k)
        return strings_to_arrow(text.data, text.offsets, pa.large_string())
    return to_arrow(nodes[:, 0] if k <= 32 else nodes.astype(">u8").view(f"V{8 * nodes.shape[1]}")[:, 0])


def _decode(column: pa.ChunkedArray, k: int) -> Array:
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return kmers.parse(Ragged(*strings_from_arrow(column)), k)
    if k <= 32:
        return from_arrow(column, np.dtype(np.uint64))[:, None]
    words = kmers.words_for(k)
    return from_arrow(column, np.dtype(f"V{8 * words}")).view(">u8").reshape(-1, words).astype(np.uint64)
