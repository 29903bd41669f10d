"""The format of a table's log: the writes that a service has answered since the table's file was saved.

Numbers are little-endian.

    header   "contigo log\\n", version (4 bytes), the log's id (16), the table's identity (16), CRC-32 of these (4)
    group    length of its changes (8), CRC-32 (4), the changes, and the seal: the log's id again (16)
    change   verb (16 bytes, padded with zeros), length of its body (8), the body: one Arrow IPC record batch

A group is what one `fsync` covers. Its CRC is that of its offset in the file (8 bytes), its length and its changes.
The seal is written after the `fsync` and before any writer is answered. So all that lies before a seal was once
whole on disk, and a fault there is damage. Only what follows the last seal can be torn, and no answer was given
for a torn group. The id is random and clients never learn it, so no stored value can pass for a seal.
"""

import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from isal.isal_zlib import crc32

from ...errors import InputError
from .paths import PathLike

FORMAT_VERSION = 1
ID_BYTES = 16

Bytes = bytes | memoryview

_SUFFIX = ".wal"  # not ".log", to which a user may well send the service's messages
_MAGIC = b"contigo log\n"
_HEADER = struct.Struct("<12sI16s16s")
_CRC = struct.Struct("<I")
_GROUP = struct.Struct("<QI")
_GROUP_PLACE = struct.Struct("<QQ")
_CHANGE = struct.Struct("<16sQ")
_HEADER_BYTES = _HEADER.size + _CRC.size
_SEARCH_BYTES = 1 << 20


class Record(NamedTuple):
    """One change, as the log holds it."""

    verb: str
    body: Bytes


def log_path(table: PathLike) -> str:
    """Beside the file itself, by whichever link the table is named."""
    name = os.fspath(table)
    return (os.path.realpath(name) if os.path.islink(name) else name) + _SUFFIX


def encode_header(log_id: bytes, base: bytes) -> bytes:
    fields = _HEADER.pack(_MAGIC, FORMAT_VERSION, log_id, base)
    return fields + _CRC.pack(crc32(fields))


def encode_group(records: Iterable[Record], offset: int) -> list[Bytes]:
    """The parts of a group that will lie at `offset`, without its seal. The bodies are not copied."""
    parts: list[Bytes] = []
    for verb, body in records:
        parts += [_CHANGE.pack(verb.encode(), len(body)), body]
    length = sum(map(len, parts))
    return [_GROUP.pack(length, _checksum(parts, offset, length)), *parts]


def _checksum(parts: Iterable[Bytes], offset: int, length: int) -> int:
    checksum = crc32(_GROUP_PLACE.pack(offset, length))
    for part in parts:
        checksum = crc32(part, checksum)
    return checksum


class LogReader:
    """An open log, as it was when this was made. A live writer changes nothing that lies before a seal.

    id, base     from the header; both empty if no header has been written yet
    size         of the file
    sealed_end   where the last seal ends
    end          where the last whole group ends. Past `sealed_end` if a crash came between its write and its seal
    """

    def __init__(self, path: str, descriptor: int) -> None:
        self.path = path
        self._descriptor = descriptor
        with self._reading():
            self.size = os.fstat(descriptor).st_size
        self.id, self.base = self._read_header()
        self.sealed_end = self._find_last_seal() if self.id else 0
        self._unsealed = self._read_group(self.sealed_end, self.size) if self.id else None
        self.end = self.sealed_end
        if self._unsealed is not None:
            self.end += _GROUP.size + len(self._unsealed)

    @property
    def has_writes(self) -> bool:
        return self.end > _HEADER_BYTES

    def records(self) -> Iterator[Record]:
        offset = _HEADER_BYTES
        while offset < self.sealed_end:
            changes = self._read_group(offset, self.sealed_end)
            if changes is None:
                raise self._damaged(offset)
            offset += _GROUP.size + len(changes)
            if self._read(offset, ID_BYTES) != self.id:
                raise self._damaged(offset)
            offset += ID_BYTES
            yield from _split(changes)
        if self._unsealed is not None:
            with self._reading():
                os.fsync(self._descriptor)  # nobody may see a write that a power cut could still take back
            yield from _split(self._unsealed)

    def _read_header(self) -> tuple[bytes, bytes]:
        header = self._read(0, _HEADER_BYTES)
        fields = header[: _HEADER.size]
        if header[_HEADER.size :] != _CRC.pack(crc32(fields)) or not header.startswith(_MAGIC):
            begins_well = _MAGIC.startswith(header[: len(_MAGIC)].rstrip(b"\0"))
            if self.size <= _HEADER_BYTES and begins_well:  # torn: it is synced before any group is written
                return b"", b""
            raise self._damaged(0)
        _, version, log_id, base = _HEADER.unpack(fields)
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: it has format version {version}, and this contigo reads up to "
                f"{FORMAT_VERSION}: upgrade contigo"
            )
        return log_id, base

    def _find_last_seal(self) -> int:
        for stop in range(self.size, _HEADER_BYTES, -_SEARCH_BYTES):
            start = max(_HEADER_BYTES, stop - _SEARCH_BYTES - ID_BYTES)  # a seal may straddle two steps
            place = self._read(start, stop - start).rfind(self.id)
            if place >= 0:
                return start + place + ID_BYTES
        return _HEADER_BYTES

    def _read_group(self, offset: int, limit: int) -> bytes | None:
        """The changes of the group at `offset`, if it is whole and ends by `limit`."""
        head = self._read(offset, _GROUP.size)
        if len(head) < _GROUP.size:
            return None
        length, checksum = _GROUP.unpack(head)
        start = offset + _GROUP.size
        if not length or start + length > limit:
            return None
        changes = self._read(start, length)
        return changes if checksum == _checksum([changes], offset, length) else None

    def _read(self, offset: int, size: int) -> bytes:
        """Fewer than `size` bytes only at the end of the file."""
        data = b""
        with self._reading():
            while len(data) < size:
                more = os.pread(self._descriptor, size - len(data), offset + len(data))
                if not more:
                    break
                data += more
        return data

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"{self.path}: cannot read: {error.strerror}") from error

    def _damaged(self, offset: int) -> InputError:
        return InputError(
            f"{self.path}: the log is damaged at byte {offset}, before its end. Restore it, or cut it to that "
            "length to give up the writes from there on"
        )


def _split(changes: bytes) -> Iterator[Record]:
    offset = 0
    while offset < len(changes):
        verb, length = _CHANGE.unpack_from(changes, offset)
        offset += _CHANGE.size
        yield Record(verb.rstrip(b"\0").decode(), memoryview(changes)[offset : offset + length])
        offset += length
