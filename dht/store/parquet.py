"""One Parquet file, written and read by all ranks at once.

Each rank encodes its own row groups. They are laid end to end, and one footer lists them all, with their
offsets moved. The footer's `contigo` entry says what the file holds and in which format version.
"""

import json
import os
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import IO, TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from ...errors import InputError
from . import thrift
from .paths import PathLike, check_parquet_name, is_stream, writing_file

if TYPE_CHECKING:
    from ..rma.team import Team

FORMAT_VERSION = 1

Details = dict[str, Any]

_MAGIC = b"PAR1"
_KEY, _CHECK_KEY = b"contigo", b"contigo.crc32"
# Field numbers, from parquet.thrift.
_FILE_ROWS, _FILE_GROUPS, _FILE_METADATA = 3, 4, 5
_GROUP_COLUMNS, _GROUP_OFFSET, _GROUP_ORDINAL = 1, 5, 7
_CHUNK_OFFSET, _CHUNK_METADATA = 2, 3
_PAGE_OFFSETS = (9, 10, 11)


def write_parquet(
    team: "Team",
    path: PathLike,
    schema: pa.Schema,
    groups: Iterable[tuple[Any, pa.Table]],
    details: Callable[[], Details],
    **encoding: Any,
) -> None:
    """Collective: write each rank's row groups. They are listed by their keys, then by rank, then as given.

    `details` is called on every rank once the groups have run out, and must give a "kind".
    """
    from .files import write_in_order

    check_parquet_name(path)
    keys = []
    with (
        writing_file(path),
        tempfile.TemporaryFile(dir=None if is_stream(path) else os.path.dirname(path) or ".") as own,
    ):
        with pq.ParquetWriter(own, schema, write_page_checksum=True, store_schema=False, **encoding) as writer:
            for key, table in groups:
                if table.num_rows:
                    writer.write_table(table, row_group_size=table.num_rows)
                    keys.append(key)
                team.poll()
        own.seek(-8, os.SEEK_END)
        footer_size = int.from_bytes(own.read(4), "little")
        body_size = own.seek(-8 - footer_size, os.SEEK_END) - len(_MAGIC)
        footer = thrift.decode(own.read(footer_size))
        shift = int(team.starts(body_size)[team.rank])
        moved = [(key, _moved(group, shift)) for key, group in zip(keys, footer[_FILE_GROUPS][1][1], strict=True)]
        text = json.dumps({"format_version": FORMAT_VERSION, **details()}).encode()
        rows, listed = team.sum(footer[_FILE_ROWS][1]), team.gather(moved, team.size - 1)
        head, tail = _MAGIC if team.rank == 0 else b"", b""
        if team.rank == team.size - 1:
            tail = _footer(footer, rows, [group for _, group in sorted(chain(*listed), key=lambda item: item[0])], text)
        write_in_order(team, path, chain([head], _body(own, body_size), [tail]), len(head) + body_size + len(tail))


def _moved(group: thrift.Struct, shift: int) -> bytes:
    places = [(group, _GROUP_OFFSET)]
    for chunk in group[_GROUP_COLUMNS][1][1]:
        places += [(chunk, _CHUNK_OFFSET), *((chunk[_CHUNK_METADATA][1], field) for field in _PAGE_OFFSETS)]
    for struct, field in places:
        if field in struct and struct[field][1]:
            struct[field] = thrift.I64, struct[field][1] + shift
    group.pop(_GROUP_ORDINAL, None)
    return thrift.encode(group)


def _footer(footer: thrift.Struct, rows: int, groups: list[bytes], details: bytes) -> bytes:
    entries = {_KEY: details, _CHECK_KEY: b"%d" % zlib.crc32(details)}
    pairs = [{1: (thrift.BINARY, key), 2: (thrift.BINARY, value)} for key, value in entries.items()]
    footer[_FILE_ROWS] = thrift.I64, rows
    footer[_FILE_GROUPS] = thrift.LIST, (thrift.STRUCT, groups)
    footer[_FILE_METADATA] = thrift.LIST, (thrift.STRUCT, pairs)
    encoded = thrift.encode(footer)
    return encoded + len(encoded).to_bytes(4, "little") + _MAGIC


def _body(file: IO[bytes], size: int) -> Iterator[bytes]:
    file.seek(len(_MAGIC))
    for start in range(0, size, 1 << 20):
        yield file.read(min(1 << 20, size - start))


class Saved:
    """A Parquet file that contigo wrote. Opening and reading it need no other rank."""

    def __init__(self, path: PathLike, *kinds: str) -> None:
        self.path = os.fspath(path)
        if not os.path.isfile(self.path):
            cause = "it is not a regular file" if os.path.exists(self.path) else "No such file or directory"
            raise InputError(f"{self.path}: cannot read: {cause}")
        with self.reading():
            self._file = pq.ParquetFile(pa.OSFile(os.fsencode(self.path)), page_checksum_verification=True)
            metadata = self._file.metadata
            entries = metadata.metadata or {}
            self.groups, self.rows = metadata.num_row_groups, metadata.num_rows
            if _KEY not in entries:
                raise InputError(f"{self.path}: this Parquet file was not written by contigo")
            self.details: Details = json.loads(entries[_KEY])
            if (version := self.details["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{self.path}: it has format version {version}, and this contigo reads up to "
                    f"{FORMAT_VERSION}: upgrade contigo"
                )
            if entries[_CHECK_KEY] != b"%d" % zlib.crc32(entries[_KEY]):
                raise ValueError("its description has a wrong checksum")
            if sum(metadata.row_group(i).num_rows for i in range(self.groups)) != self.rows:
                raise ValueError("its row groups do not add up")
        self.kind = self.details["kind"]
        if kinds and self.kind not in kinds:
            raise InputError(f"{self.path}: it holds a {self.kind}, not a {kinds[0]}")

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Blame the file for whatever fails inside."""
        try:
            yield
        except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
            if isinstance(error, MemoryError):
                raise
            cause = (str(error).splitlines() or [type(error).__name__])[0]
            raise InputError(f"{self.path}: this is not a whole, undamaged Parquet table ({cause})") from error

    def group(self, number: int, columns: list[str]) -> pa.Table:
        with self.reading():
            table = self._file.read_row_group(number, columns, use_threads=False).select(columns)
            if table.num_rows != self._file.metadata.row_group(number).num_rows:
                raise ValueError(f"row group {number} has lost rows")
            return table

    def share(self, team: "Team") -> range:
        """The row groups that this rank reads."""
        return range(self.groups * team.rank // team.size, self.groups * (team.rank + 1) // team.size)
