"""Temporary files beside an output, and errors that name the user's file. Nothing here needs MPI."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ...errors import ContigoError, UsageError

PathLike = str | os.PathLike[str]

STANDARD_OUTPUT = "-"

unfinished: set[str] = set()  # temporary files, for a process that has to exit at once to remove


@contextmanager
def writing_file(path: PathLike) -> Iterator[None]:
    """Turn an operating system error into one that names the user's file."""
    try:
        yield
    except OSError as error:
        name = "standard output" if path == STANDARD_OUTPUT else os.fspath(path)
        raise ContigoError(f"{name}: cannot write: {error.strerror or error}") from error


def is_stream(path: PathLike) -> bool:
    """Standard output, a pipe or a device: written in order by rank 0, and never replaced."""
    if os.fspath(path) in (STANDARD_OUTPUT, "/dev/stdout"):
        return True
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def is_gzipped(path: PathLike) -> bool:
    return os.fspath(path).lower().endswith(".gz")


def check_parquet_name(path: PathLike) -> None:
    if is_gzipped(path):
        raise UsageError(f"{os.fspath(path)}: Parquet is compressed inside, and cannot be read from a .gz file")


def format_of(path: PathLike) -> str:
    """The extension that chooses an output's format: "tsv" for `out.TSV.gz`."""
    return os.path.splitext(os.fspath(path).lower().removesuffix(".gz"))[1][1:]


def temporary_beside(path: PathLike) -> str:
    """A hidden name in the same directory, which nobody would take for a result."""
    directory, name = os.path.split(os.path.realpath(path))
    return os.path.join(directory, f".{name[:50]}.{os.urandom(4).hex()}.partial")


def discard(temporary: str) -> None:
    with suppress(OSError):
        if os.path.isdir(temporary):
            for name in os.listdir(temporary):
                os.unlink(os.path.join(temporary, name))
            os.rmdir(temporary)
        else:
            os.unlink(temporary)
    unfinished.discard(temporary)
