"""What an output's name means, temporary files beside it, and errors that name it. Nothing here needs MPI."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ...errors import ContigoError, UsageError
from .compression import COMPRESSORS

PathLike = str | os.PathLike[str]

STANDARD_OUTPUT = "-"

_DESCRIPTOR_NAME = re.compile(r"(?:/dev|/proc/(?P<process>\d+)(?:/task/\d+)?)/fd/(?P<number>\d{1,9})")
_MOST_LINKS = 40  # as many as Linux follows
_NAME_KEPT = 50  # characters of an output's name in its temporary's: at four bytes each, they fit in 255

unfinished: set[str] = set()  # temporary files, for a process that has to exit at once to remove


class ReaderGone(ContigoError):
    """The reader of standard output has seen enough, as `head` does. A command then ends in silence."""


@contextmanager
def writing_file(path: PathLike) -> Iterator[None]:
    """Turn an operating system error into one that names the user's file."""
    try:
        yield
    except OSError as error:
        name = "standard output" if path == STANDARD_OUTPUT else os.fspath(path)
        message = f"{name}: cannot write: {error.strerror or error}"
        if isinstance(error, BrokenPipeError) and descriptor_of(path) == 1:
            raise ReaderGone(message) from error
        raise ContigoError(message) from error


# Streams


def is_stream(path: PathLike) -> bool:
    """An open descriptor, a pipe or a device: written in order by rank 0, and never replaced."""
    if os.fspath(path) == STANDARD_OUTPUT or _follow_to_descriptor(path):
        return True
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def descriptor_of(path: PathLike) -> int | None:
    """The descriptor of this process that an output's name stands for: 2 for `/dev/stderr`, or a link to that."""
    if os.fspath(path) == STANDARD_OUTPUT:
        return 1
    found = _follow_to_descriptor(path)
    if found is None:
        return None
    if found["process"] is not None and f"/proc/{found['process']}" != os.path.realpath("/proc/self"):
        return None
    return int(found["number"])


def _follow_to_descriptor(path: PathLike) -> re.Match[str] | None:
    """Follow links one at a time: `realpath` would go on past the descriptor, to the file that is open on it."""
    name = os.fspath(path)
    for _ in range(_MOST_LINKS):
        directory = os.path.realpath(os.path.dirname(name))
        name = os.path.join(directory, os.path.basename(name))
        found = _DESCRIPTOR_NAME.fullmatch(name)
        if found or not os.path.islink(name):
            return found
        name = os.path.join(directory, os.readlink(name))
    return None


# Suffixes


def compression_suffix(path: PathLike) -> str:
    """Which of `.gz`, `.bz2`, `.xz` and `.zst` the name ends in, whatever its letter case. Empty for none."""
    name = os.fspath(path).lower()
    return next((suffix for suffix in COMPRESSORS if name.endswith(suffix)), "")


def without_compression(path: PathLike) -> str:
    """The name without its compression suffix: `g.gfa` for `g.gfa.zst`."""
    name = os.fspath(path)
    return name[: len(name) - len(compression_suffix(name))]


def format_of(path: PathLike) -> str:
    """The extension that chooses an output's format: "tsv" for `out.TSV.gz`."""
    _, extension = os.path.splitext(without_compression(path))
    return extension.lower().removeprefix(".")


def check_parquet_name(path: PathLike) -> None:
    if suffix := compression_suffix(path):
        raise UsageError(f"{os.fspath(path)}: Parquet is compressed inside, and cannot be read from a {suffix} file")


# Temporary files


def temporary_beside(path: PathLike) -> str:
    """A hidden name in the same directory, which nobody would take for a result."""
    directory, name = os.path.split(os.path.realpath(path))
    return os.path.join(directory, f".{name[:_NAME_KEPT]}.{os.urandom(4).hex()}.partial")


def discard(temporary: str) -> None:
    """Remove a temporary file, or a directory of them, if it is still there."""
    with suppress(OSError):
        if os.path.isdir(temporary):
            for name in os.listdir(temporary):
                os.unlink(os.path.join(temporary, name))
            os.rmdir(temporary)
        else:
            os.unlink(temporary)
    unfinished.discard(temporary)
