"""One Parquet file, written and read by all ranks at once.

Each rank encodes its own row groups. They are laid end to end, and one footer lists them all, with their
offsets moved. The footer's `contigo` entry says what the file holds and in which format version.
"""

import json
import os
import tempfile
import zlib
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import accumulate, chain, pairwise
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from ...errors import InputError
from . import thrift
from .paths import PathLike, check_parquet_name, is_stream, writing_file

if TYPE_CHECKING:
    from ..rma.team import Team

FORMAT_VERSION = 1

Details = dict[str, Any]

# A file is the magic, the row groups, the footer, the footer's size, and the magic again.
_MAGIC = b"PAR1"
_SIZE_BYTES = 4
_KEY = b"contigo"
_CHECK_KEY = b"contigo.crc32"  # Parquet has checksums for pages, and none for the footer
_COPY_BYTES = 1 << 20

# Field numbers, from parquet.thrift.
_FILE_ROWS = 3
_FILE_GROUPS = 4
_FILE_METADATA = 5
_GROUP_COLUMNS = 1
_GROUP_OFFSET = 5
_GROUP_ORDINAL = 7
_CHUNK_OFFSET = 2
_CHUNK_METADATA = 3
_PAGE_OFFSETS = (9, 10, 11)  # of a chunk's first data, index and dictionary page
_ENTRY_KEY = 1
_ENTRY_VALUE = 2


class _Group(NamedTuple):
    key: Any
    description: bytes  # as the footer has it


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
    directory = None if is_stream(path) else os.path.dirname(path) or "."
    with writing_file(path), tempfile.TemporaryFile(dir=directory) as own:
        keys = _write_own_file(team, own, schema, groups, encoding)
        footer, body_size = _read_footer(own)
        shift = int(team.starts(body_size)[team.rank])
        descriptions = footer[_FILE_GROUPS].value.values
        own_groups = [_Group(key, _moved(group, shift)) for key, group in zip(keys, descriptions, strict=True)]

        last = team.size - 1
        all_details = {"format_version": FORMAT_VERSION, **details()}
        rows = team.sum(footer[_FILE_ROWS].value)
        all_groups = list(chain.from_iterable(team.gather(own_groups, last)))
        head = _MAGIC if team.rank == 0 else b""
        tail = _tail(footer, rows, all_groups, all_details) if team.rank == last else b""
        parts = chain([head], _body(own, body_size), [tail])
        write_in_order(team, path, parts, len(head) + body_size + len(tail))


def _write_own_file(
    team: "Team", file: IO[bytes], schema: pa.Schema, groups: Iterable[tuple[Any, pa.Table]], encoding: dict[str, Any]
) -> list[Any]:
    """This rank's groups as a Parquet file of their own. Returns the keys of those that have rows."""
    keys = []
    with pq.ParquetWriter(file, schema, write_page_checksum=True, store_schema=False, **encoding) as writer:
        for key, table in groups:
            if table.num_rows:
                writer.write_table(table, row_group_size=table.num_rows)
                keys.append(key)
            del table  # before the next one is made
            team.poll()
    return keys


def _read_footer(file: IO[bytes]) -> tuple[thrift.Struct, int]:
    """The footer, and the size of all row groups."""
    footer_end = file.seek(-_SIZE_BYTES - len(_MAGIC), os.SEEK_END)
    footer_size = int.from_bytes(file.read(_SIZE_BYTES), "little")
    footer_start = file.seek(footer_end - footer_size)
    return thrift.decode(file.read(footer_size)), footer_start - len(_MAGIC)


def _body(file: IO[bytes], size: int) -> Iterator[bytes]:
    file.seek(len(_MAGIC))
    for start in range(0, size, _COPY_BYTES):
        yield file.read(min(_COPY_BYTES, size - start))


def _moved(group: thrift.Struct, shift: int) -> bytes:
    """The description of a row group that lies so many bytes further on."""

    def move(struct: thrift.Struct, number: int) -> None:
        if number in struct and struct[number].value != 0:  # 0 stands for "none"
            struct[number] = thrift.Field(thrift.I64, struct[number].value + shift)

    move(group, _GROUP_OFFSET)
    for chunk in group[_GROUP_COLUMNS].value.values:
        move(chunk, _CHUNK_OFFSET)
        for number in _PAGE_OFFSETS:
            move(chunk[_CHUNK_METADATA].value, number)
    group.pop(_GROUP_ORDINAL, None)  # it is optional, and would be wrong now
    return thrift.encode(group)


def _tail(footer: thrift.Struct, rows: int, groups: list[_Group], details: Details) -> bytes:
    """All that follows the row groups, with one rank's footer made to list those of all."""
    text = json.dumps(details).encode()
    entries = [_entry(_KEY, text), _entry(_CHECK_KEY, _checksum(text))]
    descriptions = [group.description for group in sorted(groups, key=lambda group: group.key)]
    footer[_FILE_ROWS] = thrift.Field(thrift.I64, rows)
    footer[_FILE_GROUPS] = thrift.Field(thrift.LIST, thrift.Items(thrift.STRUCT, descriptions))
    footer[_FILE_METADATA] = thrift.Field(thrift.LIST, thrift.Items(thrift.STRUCT, entries))
    encoded = thrift.encode(footer)
    return encoded + len(encoded).to_bytes(_SIZE_BYTES, "little") + _MAGIC


def _entry(key: bytes, value: bytes) -> thrift.Struct:
    return {_ENTRY_KEY: thrift.Field(thrift.BINARY, key), _ENTRY_VALUE: thrift.Field(thrift.BINARY, value)}


def _checksum(text: bytes) -> bytes:
    return b"%d" % zlib.crc32(text)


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
            self.details = self._read_details(metadata.metadata or {})
            self.groups: int = metadata.num_row_groups
            self.rows: int = metadata.num_rows
            sizes = (metadata.row_group(number).num_rows for number in range(self.groups))
            self._first_rows = [0, *accumulate(sizes)]  # of each group, and then the end
            if self._first_rows[-1] != self.rows:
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
            self._check_rows(number, table.num_rows)
            return table

    def batches(self, number: int, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        """A row group that may be large, decoded so many rows at a time."""
        found = 0
        with self.reading():
            for batch in self._file.iter_batches(rows, [number], columns, use_threads=False):
                found += batch.num_rows
                yield batch
            self._check_rows(number, found)

    def share(self, team: "Team") -> range:
        """The row groups that this rank reads: those whose middle row lies in its equal share of the rows."""
        middles = [(first + stop) // 2 for first, stop in pairwise(self._first_rows)]
        first_row = self.rows * team.rank // team.size
        stop_row = self.rows * (team.rank + 1) // team.size
        return range(bisect_left(middles, first_row), bisect_left(middles, stop_row))

    def rows_in(self, groups: range) -> int:
        return self._first_rows[groups.stop] - self._first_rows[groups.start]

    def _read_details(self, entries: dict[bytes, bytes]) -> Details:
        if _KEY not in entries:
            raise InputError(f"{self.path}: this Parquet file was not written by contigo")
        details: Details = json.loads(entries[_KEY])
        version = details["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: it has format version {version}, and this contigo reads up to "
                f"{FORMAT_VERSION}: upgrade contigo"
            )
        if entries[_CHECK_KEY] != _checksum(entries[_KEY]):
            raise ValueError("its description has a wrong checksum")
        return details

    def _check_rows(self, number: int, found: int) -> None:
        if found != self.rows_in(range(number, number + 1)):
            raise ValueError(f"row group {number} has lost rows")
