"""Whether a table's file has a log with writes that it lacks, and how to open the two as a pair.

A log names the *identity* of the file that it continues. A checkpoint puts the id of the log that it takes in into
the new file's footer, and that id is the new file's identity. So the one rename that publishes a checkpoint also
marks its log as spent, and no crash can make a write count twice. A file with no such mark is known by its checksum.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, NamedTuple

from isal.isal_zlib import crc32

from ...errors import InputError
from .log import LogReader, log_path
from .parquet import Details, Saved
from .paths import PathLike

if TYPE_CHECKING:
    from ..rma.team import Team

Stamp = tuple[int, int, int] | None

_MARK = "log"  # the footer's entry for the id of the log that the file has taken in
_BLOCK_BYTES = 1 << 20


class Replayed(NamedTuple):
    """How much of which log a table in memory holds."""

    log_id: bytes
    end: int
    changes: int


def mark_of(log_id: bytes) -> Details:
    """What the footer of a checkpoint says of its log."""
    return {_MARK: log_id.hex()}


def stamp_of(table: PathLike) -> Stamp:
    """Something cheap that changes whenever the file does. None if there is no file."""
    try:
        status = os.stat(table)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def identity_of(table: PathLike) -> bytes | None:
    """None if there is no file."""
    if not os.path.isfile(table):
        return None
    with suppress(InputError, KeyError):
        return bytes.fromhex(Saved(table).details[_MARK])
    checksum = 0
    try:
        with open(table, "rb") as file:
            while block := file.read(_BLOCK_BYTES):
                checksum = crc32(block, checksum)
            return struct.pack("<QQ", file.tell(), checksum)
    except OSError as error:
        raise InputError(f"{os.fspath(table)}: cannot read: {error.strerror}") from error


def is_pending(log: LogReader, table: PathLike, identity: bytes | None) -> bool:
    """Whether the log holds writes that the file with this identity lacks. One of another file's is an error."""
    if not log.has_writes or identity == log.id:
        return False
    if identity != log.base:
        fate = "is gone" if identity is None else "has been replaced"
        raise InputError(
            f"{log.path}: it holds writes to {os.fspath(table)}, which {fate}. "
            "Put that file back, or delete the log to give up its writes"
        )
    return True


@contextmanager
def opened_with_log(team: "Team", table: PathLike, kind: str) -> Iterator[tuple[Saved, LogReader | None]]:
    """Collective: the table's file, and on rank 0 its pending log, if it has one.

    It takes no lock. If a live service replaces the file while the ranks are opening it, they start again.
    """
    while True:
        with ExitStack() as files:
            stamp = team.from_first(lambda: stamp_of(table))
            failure = None
            try:
                with team.together():
                    saved = Saved(table, kind)
                    log = _pending_log(table, files) if team.rank == 0 else None
            except InputError as error:
                failure = error
            if team.from_first(lambda: stamp_of(table)) != stamp:
                continue
            if failure is not None:
                raise failure
            yield saved, log
            return


def _pending_log(table: PathLike, files: ExitStack) -> LogReader | None:
    path = log_path(table)
    if not os.path.exists(path):
        return None
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError:  # a service has just stopped
        return None
    except OSError as error:
        raise InputError(f"{path}: cannot read: {error.strerror}") from error
    files.callback(os.close, descriptor)
    log = LogReader(path, descriptor)
    return log if log.has_writes and is_pending(log, table, identity_of(table)) else None
