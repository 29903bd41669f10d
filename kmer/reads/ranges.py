"""One rank's range of a plain or BGZF file, moved to boundaries that both its neighbours agree on.

A *cut* is a byte of a plain file, or the start of a BGZF block. The boundary that belongs to it depends only
on the text after it, so the ranks on its two sides find the same one without talking.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass

from ...dht.local.native import kernels
from . import streams
from .parse import FASTA, FASTQ, ParseError, Parser
from .sources import Access, Piece, Source

_TRIAL_RECORDS = 8  # this many must parse from a line that starts with @, or it was a line of qualities
_MOST_TRIALS = 200
_LINE_COUNT_LIMIT = 1 << 30  # further into a file, counting lines for a message would take too long


class NotSplittable(Exception):
    """The boundaries cannot be trusted: the file is malformed, or wrapped so as to mislead."""


@dataclass(frozen=True)
class Boundary:
    cut: int
    skip: int  # bytes of text after the cut
    in_line: bool = False  # inside a long line of FASTA sequence


class TextRange:
    def __init__(self, source: Source, piece: Piece, block_bytes: int, whole_records: bool) -> None:
        self._source, self._size, self._whole_records = source, block_bytes, whole_records
        self.first, self._last = self._boundary(piece.start), self._boundary(piece.stop)

    def chunks(self) -> streams.Chunks:
        """The text between the two boundaries."""
        skip = self.first.skip
        for chunk in self._through_last():
            yield chunk[skip:]
            skip = max(0, skip - len(chunk))

    def beyond(self) -> streams.Chunks:
        """The text after the range, in small chunks."""
        skip = self._last.skip
        for chunk in self._text(self._last.cut, size=4096):
            yield chunk[skip:]
            skip = max(0, skip - len(chunk))

    def ends_the_file(self) -> bool:
        return not any(self.beyond())

    def place(self, error: ParseError) -> str:
        if self.first.cut > _LINE_COUNT_LIMIT:
            offset = self.first.skip + error.byte
            if self._source.access is Access.PLAIN:
                return f"byte {self.first.cut + offset:,}"
            return f"byte {offset:,} of the text from the block at byte {self.first.cut:,}"
        before = sum(chunk.count(b"\n") for chunk in self._text(0, self.first.cut))
        skipped = sum(chunk.count(b"\n") for chunk in _at_most(self._text(self.first.cut), self.first.skip))
        return f"line {before + skipped + error.line}"

    def _through_last(self) -> streams.Chunks:
        yield from self._text(self.first.cut, self._last.cut)
        yield from _at_most(self._text(self._last.cut), self._last.skip)

    def _text(self, start: int, stop: int = sys.maxsize, size: int = 0) -> streams.Chunks:
        path, size = self._source.path, size or self._size
        if self._source.access is Access.PLAIN:
            return streams.file_chunks(path, size, start, stop)
        raw = streams.file_chunks(path, min(size, streams.HEAD_BYTES), start, stop)
        return streams.decompress(path, "gzip", raw, size, start)

    def _boundary(self, offset: int) -> Boundary:
        if offset in (0, self._source.size):
            return Boundary(offset, 0)
        cut = offset if self._source.access is Access.PLAIN else self._next_block(offset)
        text = self._text(cut, size=streams.HEAD_BYTES)
        if self._source.format == FASTQ:
            return Boundary(cut, _fastq_start(text))
        if self._source.format == FASTA and self._whole_records:
            return Boundary(cut, _after(text, b"\n>", sys.maxsize)[0])
        # No header is this long, so a line that goes on for longer is sequence, and can be cut anywhere.
        skip, found = _after(text, b"\n", kernels.HEADER_LIMIT)
        return Boundary(cut, skip, in_line=not found)

    def _next_block(self, offset: int) -> int:
        """The first header from `offset` on whose block is followed by another, or by the end."""
        raw = streams.head_of(streams.file_chunks(self._source.path, 1 << 18, offset), 1 << 18)
        for header in streams.BGZF_HEADER.finditer(raw):
            end = header.start() + int.from_bytes(header[1], "little") + 1
            if offset + end == self._source.size or streams.BGZF_HEADER.match(raw, end):
                return offset + header.start()
        if offset + len(raw) < self._source.size:
            raise NotSplittable
        return self._source.size


def _at_most(chunks: streams.Chunks, size: int) -> Iterator[bytes]:
    while size > 0 and (chunk := next(chunks, None)) is not None:
        yield chunk[:size]
        size -= len(chunk)


def _after(text: streams.Chunks, pattern: bytes, limit: int) -> tuple[int, bool]:
    """The offset past the newline that starts `pattern`, and True; or how far the search went."""
    passed, held = 0, b""
    for chunk in _at_most(text, limit):
        if (at := (held + chunk).find(pattern)) >= 0:
            return passed - len(held) + at + 1, True
        passed, held = passed + len(chunk), chunk[-1:] or held
    return passed, False


def _fastq_start(chunks: streams.Chunks) -> int:
    text, ended, searched, trials = b"", False, 0, 0
    while trials < _MOST_TRIALS:
        start = text.find(b"\n@", searched) + 1
        if start:
            parser = Parser(format=FASTQ)
            parser.state.record_limit = _TRIAL_RECORDS
            try:
                parser.feed(text[start:], at_end=ended)
            except ParseError:
                searched, trials = start, trials + 1
                continue
            if ended or parser.state.records == _TRIAL_RECORDS:
                return start
        elif ended:
            return len(text)
        elif len(text) - searched > 256 * kernels.HEADER_LIMIT:
            break
        more = streams.head_of(chunks, max(len(text), 1))
        text, ended = text + more, not more
    raise NotSplittable
