"""What each input is, judged by its content, and which part of it each rank reads."""

import os
import re
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from heapq import heapreplace
from typing import TYPE_CHECKING

from ...dht.store.paths import PathLike
from ...errors import InputError, UsageError
from .. import kinds
from . import streams
from .parse import FASTA, FASTQ, guess_phred, refuse_other_formats, significant

if TYPE_CHECKING:  # `query --server` reads files with no MPI
    from ...dht.rma.team import Team

_LIST_LIMIT = 64 << 20
_UFX_LINE = re.compile(rb"[ACGTacgt]+[ \t]+[ACGTFX]{2}[ \t\r]*(\n|$)")


class Access(Enum):
    PLAIN = auto()  # any rank can start at any byte
    BGZF = auto()  # any rank can start at any block
    STREAM = auto()  # one rank reads it from the start
    PIPE = auto()  # rank 0 reads it, once
    SAVED = auto()  # the text of a pipe, in a file that only rank 0 may see
    PARQUET = auto()


class Content(Enum):
    READS = auto()
    TABLE = auto()
    UFX = auto()


@dataclass(frozen=True)
class Source:
    path: str
    access: Access
    size: int = 0  # in bytes; for Parquet reads, in row groups
    content: Content = Content.READS
    format: int = 0  # FASTA or FASTQ, where that is known
    phred: int | None = None  # a guess until the whole file is read; None until a pipe is
    origin: str = ""  # the pipe that a saved text came from

    @property
    def name(self) -> str:
        return streams.display_name(self.origin or self.path)

    def text(self, size: int) -> streams.Chunks:
        """The whole text."""
        read = streams.pipe_chunks if self.access is Access.PIPE else streams.file_chunks
        return streams.text_of(self.path, read(self.path, size), size)


@dataclass(frozen=True)
class Piece:
    """The part of a source that one rank reads."""

    index: int  # of the source
    start: int
    stop: int


def open_sources(team: "Team", inputs: PathLike | Sequence[PathLike]) -> list[Source]:
    """Collective: look at each input on rank 0, and refuse at once what cannot be read."""
    paths = [os.fspath(path) for path in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    if not paths:
        raise UsageError("no input files were given")
    if paths.count(streams.STANDARD_INPUT) > 1:
        raise UsageError("standard input can be read only once")
    return team.from_first(lambda: [source for path in paths for source in inspect(path)])


def need_reads(sources: list[Source]) -> None:
    for source in sources:
        if source.content is not Content.READS:
            raise InputError(f"{source.name}: this is a k-mer table, and reads are needed here")


def inspect(path: str, may_be_list: bool = True) -> Iterator[Source]:
    """The source at a path, or those that it lists."""
    if path == streams.STANDARD_INPUT:
        if os.isatty(0):
            raise InputError("standard input: it is a terminal: pipe reads in, or name a file")
        yield Source(path, Access.PIPE)
        return
    if may_be_list and path.startswith("@") and not os.path.exists(path):
        yield from _inspect_list(path[1:])
        return
    if re.match(r"/(dev|proc/self)/fd/", path) and not os.path.exists(path):
        raise InputError(f"{path}: the launcher did not pass this <(...) on to rank 0: use a named pipe (mkfifo)")
    with streams.reading_file(path):
        status = os.stat(path)
    if stat.S_ISDIR(status.st_mode):
        raise InputError(f"{path}: this is a directory: name the files in it")
    if not stat.S_ISREG(status.st_mode) or re.match(r"/dev/(stdin|fd/)|/proc/self/", path):
        yield Source(path, Access.PIPE)
        return
    raw = streams.head_of(streams.file_chunks(path, streams.HEAD_BYTES))
    if raw.startswith(b"PAR1"):
        yield _inspect_parquet(path)
        return
    head = streams.head_of(Source(path, Access.STREAM).text(streams.HEAD_BYTES))
    refuse_other_formats(path, head)
    start = significant(head)
    if _UFX_LINE.match(start):
        yield Source(path, Access.PLAIN if head.startswith(raw) else Access.STREAM, status.st_size, Content.UFX)
    elif may_be_list and _looks_like_list(path, start):
        yield from _inspect_list(path)
    else:
        format = {b">": FASTA, b"@": FASTQ}.get(start[:1], 0)
        access = _access(path, raw, head, status.st_size) if format else Access.STREAM
        yield Source(path, access, status.st_size, Content.READS, format, guess_phred(head))


def _inspect_parquet(path: str) -> Source:
    from ...dht.store.parquet import Saved  # PyArrow is slow to load, and most inputs are text

    saved = Saved(path, kinds.READS, kinds.KMER_TABLE)
    content = Content.READS if saved.kind == kinds.READS else Content.TABLE
    return Source(path, Access.PARQUET, saved.groups, content, phred=33)


def _access(path: str, raw: bytes, head: bytes, size: int) -> Access:
    """A file can be split if its bytes, or its BGZF blocks, are its text with no conversion."""
    if head.startswith(raw):
        return Access.PLAIN
    if streams.BGZF_HEADER.match(raw):
        tail = streams.head_of(streams.file_chunks(path, 64, max(0, size - len(streams.BGZF_END))))
        blocks = streams.decompress(path, "gzip", streams.file_chunks(path, streams.HEAD_BYTES), streams.HEAD_BYTES)
        if tail == streams.BGZF_END and streams.head_of(blocks)[: streams.HEAD_BYTES] == head[: streams.HEAD_BYTES]:
            return Access.BGZF
    return Access.STREAM


def _listed_path(list_path: str, line: bytes) -> str:
    """A relative name is taken from the list's directory, or else from the current one."""
    name = os.fsdecode(line.strip())
    beside = os.path.join(os.path.dirname(list_path), name)
    return beside if os.path.exists(beside) else name


def _list_entries(text: bytes) -> list[tuple[int, bytes]]:
    lines = enumerate(text.removeprefix(b"\xef\xbb\xbf").split(b"\n"), 1)
    return [(number, line) for number, line in lines if line.strip() and not line.startswith(b"#")]


def _looks_like_list(path: str, start: bytes) -> bool:
    if start[:1] in b">@;" or b"\0" in start:
        return False
    return any(os.path.exists(_listed_path(path, line)) for _, line in _list_entries(start)[:10])


def _inspect_list(path: str) -> Iterator[Source]:
    text = streams.head_of(Source(path, Access.STREAM).text(streams.HEAD_BYTES), _LIST_LIMIT)
    if len(text) >= _LIST_LIMIT or b"\0" in text:
        raise InputError(f"{path}: this is not a list of files, one to a line, in under {_LIST_LIMIT:,} bytes")
    if not (entries := _list_entries(text)):
        raise InputError(f"{path}: the list names no file")
    for number, line in entries:
        try:
            yield from inspect(_listed_path(path, line), may_be_list=False)
        except InputError as error:
            raise InputError(f"{error} (line {number} of {path})") from error


def stream_readers(sources: list[Source], ranks: int) -> dict[int, int]:
    """The rank that reads each source that cannot be split: the largest goes to the least loaded."""
    readers = {i: 0 for i, source in enumerate(sources) if source.access in (Access.PIPE, Access.SAVED)}
    loads = sorted((len(readers) * (rank == 0), rank) for rank in range(min(ranks, len(sources))))
    whole = [i for i, source in enumerate(sources) if source.access is Access.STREAM]
    for i in sorted(whole, key=lambda i: -sources[i].size):
        load, readers[i] = loads[0]
        heapreplace(loads, (load + sources[i].size, readers[i]))
    return readers


def pieces_of(sources: list[Source], rank: int, ranks: int) -> list[Piece]:
    """This rank's streams, and its equal share of each kind of source that can be split."""
    readers = stream_readers(sources, ranks)
    pieces = [Piece(i, 0, sources[i].size) for i, reader in sorted(readers.items()) if reader == rank]
    for access in (Access.PLAIN, Access.BGZF, Access.PARQUET):
        kind = [(i, source.size) for i, source in enumerate(sources) if source.access is access]
        total = sum(size for _, size in kind)
        start, stop = total * rank // ranks, total * (rank + 1) // ranks
        for i, size in kind:
            own = range(max(start, 0), min(stop, size))
            if access is Access.PARQUET:  # one row group may be FASTA, and the next FASTQ
                pieces += [Piece(i, group, group + 1) for group in own]
            elif own:
                pieces.append(Piece(i, own.start, own.stop))
            start, stop = start - size, stop - size
    return pieces
