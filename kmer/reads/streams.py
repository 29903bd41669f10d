"""From a file's bytes to its text, in chunks: decompression, UTF-16 and old line ends.

Every step is chosen by the content. An empty chunk means "nothing yet": a pipe yields one instead of
blocking, so that its reader can serve MPI, and other pipes, meanwhile.
"""

import codecs
import os
import re
import select
import sys
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

from ...errors import InputError

Chunks = Iterator[bytes]

STANDARD_INPUT = "-"
HEAD_BYTES = 1 << 16  # how much of a file is looked at to tell what it is
BGZF_HEADER = re.compile(rb"\x1f\x8b\x08\x04.{6}\x06\x00BC\x02\x00(..)", re.DOTALL)
BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_MOST_LAYERS = 3  # a download compressed twice is real
_LONE_RETURN = re.compile(rb"\r[^\r\n]")
_WIDE_ENCODINGS = [
    (re.compile(rb"\xff\xfe\0\0|\0\0\xfe\xff"), "utf-32"),
    (re.compile(rb"\xff\xfe|\xfe\xff"), "utf-16"),
    (re.compile(rb"([\n\r -~]\0){2}"), "utf-16-le"),
    (re.compile(rb"(\0[\n\r -~]){2}"), "utf-16-be"),
]


def display_name(path: str) -> str:
    return "standard input" if path == STANDARD_INPUT else path


@contextmanager
def reading_file(path: str) -> Iterator[None]:
    """Turn an operating system error into one that names the user's file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{display_name(path)}: cannot read: {error.strerror or error}") from error


def file_chunks(path: str, size: int, start: int = 0, stop: int = sys.maxsize) -> Chunks:
    with reading_file(path), open(path, "rb", buffering=0) as file:
        file.seek(start)
        while chunk := file.read(min(size, stop - start)):
            start += len(chunk)
            yield chunk


def pipe_chunks(path: str, size: int) -> Chunks:
    with reading_file(path):
        descriptor = os.dup(0) if path == STANDARD_INPUT else os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            poller = select.poll()
            poller.register(descriptor, select.POLLIN)
            while True:
                if not poller.poll(2):
                    yield b""
                elif chunk := os.read(descriptor, size):
                    yield chunk
                else:
                    return
        finally:
            os.close(descriptor)


def read_head(chunks: Chunks, size: int) -> Generator[bytes, None, bytes]:
    """`head = yield from read_head(...)`: at least `size` bytes, unless there are fewer."""
    head = bytearray()
    for chunk in chunks:
        head += chunk
        if len(head) >= size:
            break
        if not chunk:
            yield b""
    return bytes(head)


def head_of(chunks: Chunks, size: int = HEAD_BYTES) -> bytes:
    """`read_head` for a caller that can wait."""
    reader = read_head(chunks, size)
    while True:
        try:
            next(reader)
        except StopIteration as done:
            return bytes(done.value)


def _gzip() -> Any:
    from isal import igzip_lib

    return igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)


def _bzip2() -> Any:
    import bz2

    return bz2.BZ2Decompressor()


def _xz() -> Any:
    import lzma

    return lzma.LZMADecompressor()


def _zstd() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd.ZstdDecompressor(options={zstd.DecompressionParameter.window_log_max: 31})  # for --long


_COMPRESSIONS: dict[str, tuple[re.Pattern[bytes], Callable[[], Any]]] = {
    "gzip": (re.compile(rb"\x1f\x8b"), _gzip),
    "bzip2": (re.compile(rb"BZh[1-9]"), _bzip2),
    "xz": (re.compile(rb"\xfd7zXZ\0"), _xz),
    "zstd": (re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"), _zstd),
}


def compression_of(head: bytes) -> str | None:
    return next((kind for kind, (magic, _) in _COMPRESSIONS.items() if magic.match(head)), None)


def decompress(path: str, kind: str, chunks: Chunks, size: int, offset: int = 0) -> Chunks:
    """The content of any number of members, each checked against its checksum. `offset` is for messages."""
    magic, new_decompressor = _COMPRESSIONS[kind]
    member, name = None, display_name(path)
    held = b""  # the start of a member: some decompressors mishandle a header that comes in pieces
    for chunk in chain(chunks, [None]):
        data = held + (chunk or b"")
        offset, held = offset + len(chunk or b""), b""
        yield b""
        while data or (member is not None and not member.needs_input):
            if member is None:
                data = data.lstrip(b"\0")  # padding, from xz or from tape blocks
                if not data or (chunk is not None and len(data) < 1024):
                    held = data
                    break
                if not magic.match(data):
                    raise InputError(f"{name}: byte {offset - len(data):,}: this is not {kind} data like the rest")
                member = new_decompressor()
            try:
                text = member.decompress(data, size)
            except MemoryError:
                raise
            except Exception as error:  # each library has its own class
                raise InputError(f"{name}: before byte {offset:,}: the {kind} data is damaged ({error})") from error
            data, member = (member.unused_data, None) if member.eof else (b"", member)
            yield text
    if member is not None:
        raise InputError(f"{name}: byte {offset:,}: the {kind} data is cut short")


def wide_encoding(head: bytes) -> str | None:
    return next((encoding for mark, encoding in _WIDE_ENCODINGS if mark.match(head)), None)


def has_old_line_ends(head: bytes) -> bool:
    return b"\r" in head and _LONE_RETURN.search(head, 0, HEAD_BYTES) is not None


def _to_utf8(path: str, encoding: str, chunks: Chunks) -> Chunks:
    try:
        decoder = codecs.getincrementaldecoder(encoding)()
        for chunk in chunks:
            yield decoder.decode(chunk).encode()
        decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise InputError(f"{display_name(path)}: the {encoding.upper()} text is damaged or cut short") from error


def _to_newlines(chunks: Chunks) -> Chunks:
    after_return = False
    for chunk in chunks:
        rest = chunk[1:] if after_return and chunk.startswith(b"\n") else chunk
        after_return = chunk.endswith(b"\r") if chunk else after_return
        yield rest.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _needing_bgzf_end(path: str, chunks: Chunks) -> Chunks:
    """A BGZF file cut between two blocks is valid gzip. Only its missing end marker gives it away."""
    before, last = b"", b""
    for chunk in chunks:
        if chunk:
            before, last = (before + last)[-HEAD_BYTES:] if len(last) < HEAD_BYTES else last, chunk
        yield chunk
    tail = (before + last)[-HEAD_BYTES:]
    for block in BGZF_HEADER.finditer(tail):
        if block.start() + int.from_bytes(block[1], "little") + 1 == len(tail) and any(tail[-4:]):
            raise InputError(f"{display_name(path)}: the BGZF data is cut short: it has no end marker")


def text_of(path: str, raw: Chunks, size: int) -> Chunks:
    """A whole file's text as UTF-8, with lines that end in LF or CRLF."""
    chunks = raw
    head = yield from read_head(chunks, 32)
    for _ in range(_MOST_LAYERS):
        if not (kind := compression_of(head)):
            break
        chunks = chain([head], chunks)
        chunks = decompress(path, kind, _needing_bgzf_end(path, chunks) if BGZF_HEADER.match(head) else chunks, size)
        head = yield from read_head(chunks, 32)
    chunks = chain([head], chunks)
    if encoding := wide_encoding(head):
        chunks = _to_utf8(path, encoding, chunks)
    head = yield from read_head(chunks, HEAD_BYTES)
    chunks = chain((head[start : start + size] for start in range(0, len(head), size)), chunks)
    yield from _to_newlines(chunks) if has_old_line_ends(head) else chunks
