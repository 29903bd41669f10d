"""Pipes saved to temporary files, for the commands that read their input more than once."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from ...dht.rma.team import Team
from ...dht.store.paths import PathLike, discard, unfinished, writing_file
from ...errors import InputError
from .sources import Access, Source, inspect


@contextmanager
def rereadable(team: Team, sources: list[Source], tmp_dir: PathLike | None) -> Iterator[list[Source]]:
    """Collective: the same sources, with each pipe's text in a file of rank 0's until the block ends."""
    with ExitStack() as cleanup:

        def save() -> list[Source]:
            pipes = {i: source.text(1 << 20) for i, source in enumerate(sources) if source.access is Access.PIPE}
            with writing_file(tmp_dir or tempfile.gettempdir()):
                paths = {i: _temporary(tmp_dir, cleanup) for i in pipes}
                while pipes:  # in turns, since one program may be writing to them all
                    for i, chunks in list(pipes.items()):
                        if (chunk := next(chunks, None)) is None:
                            del pipes[i]
                        elif chunk:
                            with open(paths[i], "ab") as file:
                                file.write(chunk)
                        team.poll()
            return [_saved(source, paths[i]) if i in paths else source for i, source in enumerate(sources)]

        yield team.from_first(save) if any(source.access is Access.PIPE for source in sources) else sources


def _temporary(tmp_dir: PathLike | None, cleanup: ExitStack) -> str:
    descriptor, path = tempfile.mkstemp(prefix="contigo-pipe-", dir=tmp_dir)
    os.close(descriptor)
    unfinished.add(path)
    cleanup.callback(discard, path)
    return path


def _saved(pipe: Source, path: str) -> Source:
    try:
        (source,) = inspect(path, may_be_list=False)
    except InputError as error:
        raise InputError(str(error).replace(path, pipe.name)) from None
    if source.access is Access.PARQUET:
        raise InputError(f"{pipe.name}: Parquet cannot be read from a pipe")
    return replace(source, access=Access.SAVED, origin=pipe.path)
