"""The writing end of a table's log. Whoever holds the lock on the log may append to it, and may replace the table."""

import fcntl
import glob
import logging
import os
import stat
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from ...errors import ContigoError
from .log import ID_BYTES, Bytes, LogReader, Record, encode_group, encode_header, log_path
from .parquet import Details
from .paths import PathLike, discard, is_stream, temporary_beside, writing_file
from .pending import Replayed, identity_of, is_pending, mark_of, stamp_of

if TYPE_CHECKING:
    from ..rma.team import Team

logger = logging.getLogger(__name__)

_LOCK_PATIENCE_SECONDS = 2.0  # a writer that was killed a moment ago may not be quite gone
_LOCK_RETRY_SECONDS = 0.05
_MOST_PARTS = 1024  # to one system call: IOV_MAX


class Journal:
    """The locked log of `table`, on one rank. The file is there, if empty, for as long as this is open.

    id       of the log; a checkpoint's footer names it
    size     of the log's sealed part, and so where the next group goes; 0 until the header is written
    """

    def __init__(self, table: PathLike, patience: float = _LOCK_PATIENCE_SECONDS) -> None:
        self.table = os.fspath(table)
        self.path = log_path(table)
        self._descriptor = self._lock(patience)
        self.id = os.urandom(ID_BYTES)
        self.size = 0
        self.has_writes = False
        self._has_debris = False  # past `size`, from a write that failed
        try:
            self._stamp = stamp_of(table)
            self._base = identity_of(table)
            self._resume()
        except BaseException:
            os.close(self._descriptor)
            raise

    def close(self) -> None:
        """Give up the lock. A log with no writes goes."""
        with suppress(OSError):
            if not self.has_writes and self._is_in_place(self._descriptor):
                os.unlink(self.path)
        os.close(self._descriptor)

    def append(self, records: Sequence[Record]) -> None:
        """Put one group on disk. After an error, none of it is in the log."""
        self.follow_table()
        if self._base is None or self._stamp is None:
            raise ContigoError(f"{self.table}: cannot write: it has been deleted; a checkpoint makes it anew")
        with writing_file(self.path):
            if not self._is_in_place(self._descriptor):
                raise ContigoError(f"{self.path}: cannot write: it has been deleted; a checkpoint makes it anew")
            if self._has_debris:
                self._cut(self.size)
            try:
                self._append(records, self._base)
            except OSError:
                with suppress(OSError):
                    self._cut(self.size)
                raise

    def is_up_to_date(self) -> bool:
        """Whether a checkpoint would change nothing: the log has no writes, and both files are where they were."""
        return not self.has_writes and self._stamp is not None and self._is_in_place(self._descriptor)

    def check_holder(self, replayed: Replayed | None) -> None:
        """Refuse to replace the table's file with a table in memory that lacks some of the log's writes."""
        if not self.has_writes:
            return
        # A group that had lost its seal has one by now.
        if replayed is None or replayed.log_id != self.id or replayed.end not in (self.size, self.size - ID_BYTES):
            raise ContigoError(
                f"{self.table}: cannot write: {self.path} holds writes that this table lacks. "
                "Load the table again, or delete the log to give them up"
            )

    def follow_table(self) -> None:
        """Start a new log if a checkpoint has taken this one in. Any other new table is an error."""
        stamp = stamp_of(self.table)
        if stamp == self._stamp or stamp is None:
            self._stamp = stamp
            return
        identity = identity_of(self.table)
        if identity == self.id:
            self._start_anew()
        elif identity != self._base:
            raise ContigoError(f"{self.table}: cannot write: another program has replaced it")
        self._base = identity
        self._stamp = stamp

    def _append(self, records: Sequence[Record], base: bytes) -> None:
        self._has_debris = True
        if not self.size:
            header_end = self._write([encode_header(self.id, base)], 0)
            os.fsync(self._descriptor)
            self._sync_directory()
            self.size = header_end
        end = self._write(encode_group(records, self.size), self.size)
        os.fsync(self._descriptor)
        self.size = self._write([self.id], end)
        self.has_writes = True
        self._has_debris = False

    def _write(self, parts: Sequence[Bytes], offset: int) -> int:
        """Returns where they end."""
        left = list(parts)
        while left:
            written = os.pwritev(self._descriptor, left[:_MOST_PARTS], offset)
            offset += written
            while left and written >= len(left[0]):
                written -= len(left.pop(0))
            if written:
                left[0] = memoryview(left[0])[written:]
        return offset

    def _cut(self, size: int) -> None:
        os.ftruncate(self._descriptor, size)
        os.fsync(self._descriptor)
        self._has_debris = False

    def _resume(self) -> None:
        """Go on with a pending log, less its torn end, or else start a new one."""
        log = LogReader(self.path, self._descriptor)
        if not is_pending(log, self.table, self._base):
            if log.size:
                self._start_anew()
            return
        self.id = log.id
        self.size = log.end
        self.has_writes = True
        with writing_file(self.path):
            self._cut(log.end)
            if log.end > log.sealed_end:
                self.size = self._write([self.id], log.end)
        if log.size > self.size:
            logger.warning("%s: dropped a torn end of %d bytes", self.path, log.size - self.size)

    def _start_anew(self) -> None:
        """Put an empty log in this one's place. It is a new file, so a reader that has the old one open can finish."""
        temporary = temporary_beside(self.path)
        with writing_file(self.path), ExitStack() as on_failure:
            self._sync_directory()  # the checkpoint's name is on disk before its log goes
            descriptor = self._open(temporary)
            on_failure.callback(discard, temporary)
            on_failure.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            os.replace(temporary, self.path)
            on_failure.pop_all()
        os.close(self._descriptor)
        self._descriptor = descriptor
        self.id = os.urandom(ID_BYTES)
        self.size = 0
        self.has_writes = False
        self._has_debris = False

    def _lock(self, patience: float) -> int:
        give_up = time.monotonic() + patience
        with writing_file(self.path):
            while True:
                with ExitStack() as on_failure:
                    descriptor = self._open(self.path)
                    on_failure.callback(os.close, descriptor)
                    try:
                        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    except BlockingIOError:
                        if time.monotonic() >= give_up:
                            raise ContigoError(
                                f"{self.table}: cannot write: it is in use by a writable service, which has locked "
                                f"{self.path}"
                            ) from None
                        time.sleep(_LOCK_RETRY_SECONDS)
                        continue
                    if self._is_in_place(descriptor):  # or else its last holder has removed or replaced it
                        on_failure.pop_all()
                        return descriptor

    def _open(self, path: str) -> int:
        """A log shows what the table does, so it is made no more public than the table."""
        mode = 0o666
        with suppress(FileNotFoundError):
            mode &= stat.S_IMODE(os.stat(self.table).st_mode) | stat.S_IRUSR | stat.S_IWUSR
        return os.open(path, os.O_RDWR | os.O_CREAT, mode)

    def _is_in_place(self, descriptor: int) -> bool:
        try:
            return os.path.samestat(os.fstat(descriptor), os.stat(self.path))
        except FileNotFoundError:
            return False

    def _sync_directory(self) -> None:
        directory = os.open(os.path.dirname(self.path) or ".", os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


@contextmanager
def holding_log(team: "Team", table: PathLike | None) -> Iterator[Journal | None]:
    """Collective: become the one writer of a table's file, if one is named. Rank 0 gets the journal."""
    with ExitStack() as held:
        journal = None
        with team.together():
            if table is not None and team.rank == 0:
                journal = Journal(table)
                held.callback(journal.close)
                _clear_leftovers(journal.table)
                _clear_leftovers(journal.path)
        yield journal


def _clear_leftovers(path: str) -> None:
    """Remove the temporary files of a writer that was killed while it was replacing this file."""
    example = temporary_beside(path)
    if os.path.basename(os.path.realpath(path)) not in os.path.basename(example):  # cut short, it may be another's too
        return
    stem, random_part, suffix = example.rsplit(".", 2)
    for leftover in glob.glob(f"{glob.escape(stem)}.{'?' * len(random_part)}.{suffix}"):
        discard(leftover)


@contextmanager
def overwriting(team: "Team", table: PathLike, replayed: Replayed | None) -> Iterator[Details]:
    """Collective: around a plain save. It gives what to add to the new file's footer.

    The save is refused beside a writable service, and over a pending log that the saved table has not `replayed`.
    """
    with ExitStack() as held:

        def take_log() -> Details:
            if is_stream(table) or not os.path.exists(log_path(table)):
                return {}
            journal = Journal(table, patience=0)
            held.callback(journal.close)
            journal.check_holder(replayed)
            if not journal.has_writes:
                return {}
            held.callback(journal.follow_table)
            return mark_of(journal.id)

        yield team.from_first(take_log)
