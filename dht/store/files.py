"""Output that appears whole or not at all, with each rank writing its own range of the file."""

import os
import stat
import sys
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ...errors import ContigoError
from ..local.native import Array
from ..rma.exchange import deliver
from ..rma.team import Team
from .paths import STANDARD_OUTPUT, PathLike, discard, is_gzipped, is_stream, temporary_beside, unfinished, writing_file

Bytes = bytes | Array

_STREAM_STEP = 8 << 20


def _create_temporary(path: str) -> str:
    temporary = temporary_beside(path)
    with writing_file(path):
        os.close(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666))
    unfinished.add(temporary)
    return temporary


def check_outputs(team: Team, outputs: Iterable[PathLike | None], inputs: Sequence[PathLike] = ()) -> None:
    """Collective: refuse, before any work, an output that cannot be written or is needed as something else."""

    def check() -> None:
        seen = set()
        for path in (os.fspath(output) for output in outputs if output is not None):
            if is_stream(path):
                continue
            if os.path.isdir(path) or not os.path.basename(path):
                raise ContigoError(f"{path}: cannot write: it is a directory")
            if os.path.realpath(path) in seen:
                raise ContigoError(f"{path}: cannot write: it is named as two outputs")
            seen.add(os.path.realpath(path))
            if os.path.exists(path):
                if any(os.path.exists(other) and os.path.samefile(path, other) for other in inputs):
                    raise ContigoError(f"{path}: cannot write: it is also an input")
                if not os.access(path, os.W_OK):
                    raise ContigoError(f"{path}: cannot write: it is read-only")
            discard(_create_temporary(path))

    team.from_first(check)


def write_in_order(team: Team, path: PathLike, parts: Iterable[Bytes], size: int | None = None) -> None:
    """Collective: write rank 0's parts, then rank 1's, and so on. A name in `.gz` is compressed.

    With `size`, the total of this rank's parts, they are written as they come and never held together.
    """
    path = os.fspath(path)
    if is_gzipped(path):
        parts, size = _gzip_members(parts, at_least_one=team.rank == 0), None
    views: Iterable[Array] = (np.frombuffer(part, np.uint8) for part in parts)
    if size is None:
        views = list(views)
        size = sum(map(len, views))
    if team.from_first(lambda: is_stream(path)):
        return _write_stream(team, path, views)
    offset = int(team.starts(size)[team.rank])
    temporary = team.from_first(lambda: _create_temporary(path))
    unfinished.add(temporary)
    try:
        with team.together():
            if not os.path.exists(temporary):
                raise ContigoError(f"{path}: cannot write: rank {team.rank} does not share this directory")
            with writing_file(path), open(temporary, "r+b") as file:
                file.seek(offset)
                for view in views:
                    file.write(view.data)
                    team.poll()
                file.flush()
                os.fsync(file.fileno())  # network file systems report a full disk only now
        team.from_first(lambda: _publish(temporary, path))
    finally:
        discard(temporary)


def write_from_first(team: Team, path: PathLike, text: str) -> None:
    """Collective: write rank 0's text."""
    write_in_order(team, path, [text.encode()] if team.rank == 0 else [])


def _publish(temporary: str, path: str) -> None:
    with writing_file(path):
        if os.path.exists(path):
            os.chmod(temporary, stat.S_IMODE(os.stat(path).st_mode))
        os.replace(temporary, os.path.realpath(path))


def _gzip_members(parts: Iterable[Bytes], at_least_one: bool) -> Iterator[bytes]:
    from isal import igzip

    for part in parts:
        at_least_one = False
        yield igzip.compress(memoryview(part), mtime=0)  # type: ignore[arg-type]
    if at_least_one:
        yield igzip.compress(b"", mtime=0)


def _write_stream(team: Team, path: str, views: Iterable[Array]) -> None:
    """Ranks take turns to pass their bytes to rank 0, a bounded amount at a time."""
    steps = (view[start : start + _STREAM_STEP] for view in views for start in range(0, len(view), _STREAM_STEP))
    target: int | str = path if team.rank == 0 else os.devnull
    if target in (STANDARD_OUTPUT, "/dev/stdout"):
        sys.stdout.flush()
        target = os.dup(1)
    nothing = np.empty(0, np.uint8)
    with writing_file(path), open(target, "wb") as file:
        for turn in range(team.size):
            while team.sum(len(step := next(steps, nothing) if turn == team.rank else nothing)):
                counts = np.zeros(team.size, np.int64)
                counts[0] = len(step)
                file.write(deliver(team, step, counts)[0].data)
