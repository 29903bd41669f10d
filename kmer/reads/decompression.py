"""Gzip, BGZF, bzip2, xz and zstd, recognised by their first bytes and decompressed a chunk at a time."""

import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ...errors import InputError

BGZF_HEADER = re.compile(rb"\x1f\x8b\x08\x04.{6}\x06\x00BC\x02\x00(?P<size_less_one>..)", re.DOTALL)
BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")  # a block with no text
_LONGEST_BGZF_BLOCK = 1 << 16
_MEMBER_HEAD = 1024  # bytes that a new member is given at once: some libraries mishandle a header in pieces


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


class _Compression(NamedTuple):
    magic: re.Pattern[bytes]
    new_decompressor: Callable[[], Any]  # for one member


_COMPRESSIONS = {
    "gzip": _Compression(re.compile(rb"\x1f\x8b"), _gzip),
    "bzip2": _Compression(re.compile(rb"BZh[1-9]"), _bzip2),
    "xz": _Compression(re.compile(rb"\xfd7zXZ\0"), _xz),
    "zstd": _Compression(re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"), _zstd),
}


def compression_of(head: bytes) -> str | None:
    for kind, compression in _COMPRESSIONS.items():
        if compression.magic.match(head):
            return kind
    return None


def decompress(name: str, kind: str, chunks: Iterator[bytes], size: int, offset: int = 0) -> Iterator[bytes]:
    """The content of any number of members, each checked against its checksum. `offset` is for messages."""
    members = _Members(name, kind, size, offset)
    for chunk in chunks:
        yield b""  # a chunk may give no text, and the caller must still get its turn
        yield from members.feed(chunk)
    yield from members.finish()


class _Members:
    """Compressed members laid end to end. Their text comes in chunks of at most `size` bytes."""

    def __init__(self, name: str, kind: str, size: int, offset: int) -> None:
        self._name = name
        self._kind = kind
        self._size = size
        self._offset = offset  # in the file, of the end of what has been fed
        self._waiting = b""  # fed, and not yet given to a decompressor
        self._member: Any = None  # the decompressor, while inside a member

    def feed(self, chunk: bytes) -> Iterator[bytes]:
        self._waiting += chunk
        self._offset += len(chunk)
        return self._drain(least_head=_MEMBER_HEAD)

    def finish(self) -> Iterator[bytes]:
        yield from self._drain(least_head=1)
        if self._member is not None:
            raise InputError(f"{self._name}: byte {self._offset:,}: the {self._kind} data is cut short")

    def _drain(self, least_head: int) -> Iterator[bytes]:
        while True:
            if self._member is None:
                self._waiting = self._waiting.lstrip(b"\0")  # padding, from xz or from tape blocks
                if len(self._waiting) < least_head:
                    return
                self._start_member()
            if not self._waiting and self._member.needs_input:
                return
            yield self._next_text()

    def _start_member(self) -> None:
        compression = _COMPRESSIONS[self._kind]
        if not compression.magic.match(self._waiting):
            start = self._offset - len(self._waiting)
            raise InputError(f"{self._name}: byte {start:,}: this is not {self._kind} data like the rest")
        self._member = compression.new_decompressor()

    def _next_text(self) -> bytes:
        try:
            text: bytes = self._member.decompress(self._waiting, self._size)
        except MemoryError:
            raise
        except Exception as error:  # each library has its own class
            place = f"before byte {self._offset:,}"
            raise InputError(f"{self._name}: {place}: the {self._kind} data is damaged ({error})") from error
        self._waiting = b""
        if self._member.eof:
            self._waiting = self._member.unused_data
            self._member = None
        return text


def end_of_bgzf_block(header: re.Match[bytes]) -> int:
    return header.start() + int.from_bytes(header["size_less_one"], "little") + 1


def needing_bgzf_end(name: str, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """A BGZF file cut between two blocks is valid gzip. Only its missing end marker gives it away."""
    tail = b""
    for chunk in chunks:
        if len(chunk) >= _LONGEST_BGZF_BLOCK:
            tail = chunk
        elif chunk:
            tail = tail[-_LONGEST_BGZF_BLOCK:] + chunk
        yield chunk
    tail = tail[-_LONGEST_BGZF_BLOCK:]
    ends_with_block = any(end_of_bgzf_block(header) == len(tail) for header in BGZF_HEADER.finditer(tail))
    last_text_size = int.from_bytes(tail[-4:], "little")  # a gzip member ends with it
    if ends_with_block and last_text_size > 0:
        raise InputError(f"{name}: the BGZF data is cut short: it has no end marker")
