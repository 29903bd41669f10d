"""FASTA and FASTQ text to batches of codes, and the parser's errors in words."""

import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...dht.local.native import Array, ffi, kernels
from ...dht.local.routing import Ragged, offsets_of
from ...dht.local.text import join
from ...errors import InputError
from .streams import Chunks

FASTA, FASTQ = kernels.FORMAT_FASTA, kernels.FORMAT_FASTQ
END = kernels.CODE_END
FASTQ_RECORD_LIMIT = 1 << 30  # bytes of text; a FASTA record has no limit
BYTE_ORDER_MARK = b"\xef\xbb\xbf"
COUNT_LINE = re.compile(rb"([ACGTacgt]+)\t\d+[ \r]*(\n|$)")

_USE_SAMTOOLS = "convert it with `samtools fastq`"
_OTHER_FORMATS = {
    rb"BAM\x01": f"this is a BAM file: {_USE_SAMTOOLS}",
    rb"CRAM[\x01-\x04]": f"this is a CRAM file: {_USE_SAMTOOLS}",
    rb"@(HD\tVN|SQ\tSN|PG\tID|RG\tID):": f"this is a SAM file: {_USE_SAMTOOLS}",
    rb"(?i)<(!doctype|html|head|body|\?xml)": "this is an HTML or XML page, not reads: did a download fail?",
    rb"NCBI\.sra": "this is an SRA archive: convert it with `fasterq-dump`",
    rb"PK\x03\x04|(?s:.{257})ustar": "this is a zip or tar archive: unpack it first",
    COUNT_LINE.pattern: "a TSV of counts has no votes, and serves only `query` and `serve`: count to .parquet",
    rb"PAR1": "Parquet cannot be read compressed or from a pipe",
}


def significant(head: bytes) -> bytes:
    return head.removeprefix(BYTE_ORDER_MARK).lstrip()


def refuse_other_formats(name: str, head: bytes) -> None:
    start = significant(head[:4096])
    for pattern, message in _OTHER_FORMATS.items():
        if re.match(pattern, start) and not start.startswith(b">"):
            raise InputError(f"{name}: {message}")


def phred_offset(least: int, greatest: int) -> int:
    """Phred+64 only on clear evidence: good Phred+33 reads can have all their qualities in its range."""
    return 64 if least >= ord(";") and ord("Z") < greatest <= ord("j") else 33


@dataclass(frozen=True)
class Fields:
    """Records as they were written. FASTA has no qualities."""

    names: Ragged
    letters: Ragged
    qualities: Ragged | None

    def text(self) -> Ragged:
        """Each record as FASTQ, or as FASTA, unwrapped."""
        if self.qualities is None:
            return join(b">", self.names, b"\n", self.letters, b"\n")
        return join(b"@", self.names, b"\n", self.letters, b"\n+\n", self.qualities, b"\n")


class ParseError(Exception):
    """What is wrong and where, in the text that the parser was given."""

    def __init__(self, cause: str, line: int, byte: int, cut_short: bool = False) -> None:
        self.cause, self.line, self.byte, self.cut_short = cause, line, byte, cut_short


class Parser:
    """Takes text in pieces of any size. The arrays that it returns are valid until its next call."""

    def __init__(
        self, *, format: int = kernels.FORMAT_UNKNOWN, whole_records: bool = False, fields: bool = False
    ) -> None:
        self.state = ffi.new("read_parser *")
        self.state.format, self.state.whole_records = format, whole_records
        self.state.record_limit, self.state.least_quality = sys.maxsize, 255
        self.fields: Fields | None = None
        self._wants_fields = fields
        self._text = self._codes = np.empty(0, np.uint8)
        self._held = self._parsed = 0

    def feed(self, text: bytes, at_end: bool = False, before: Array | None = None) -> Array:
        """The codes `before`, and then those of all that is complete with this text."""
        size, skip = self._held + len(text), 0 if before is None else len(before)
        if size + skip + kernels.TEXT_PADDING > len(self._text):
            room = size + skip + size // 8 + 2 * kernels.TEXT_PADDING
            self._text, held = np.empty(room, np.uint8), self._text[: self._held]
            self._text[: self._held], self._codes = held, np.empty(room, np.uint8)
        if before is not None:
            self._codes[:skip] = before
        self._text[self._held : size] = np.frombuffer(text, np.uint8)
        self._text[size : size + kernels.TEXT_PADDING] = 0
        spans = np.empty((size // 2 + 2, 6), np.int64) if self._wants_fields else None
        records = self.state.records
        parsed = kernels.parse_reads(self.state, self._text, size, at_end, self._codes[skip:], spans)
        if self.state.error:
            raise self._error(self._cause(), parsed, self.state.error_at)
        if self.state.format != FASTA and size - parsed >= FASTQ_RECORD_LIMIT:
            raise self._error(f"the record is longer than the limit of {FASTQ_RECORD_LIMIT:,} bytes", parsed, parsed)
        if spans is not None:
            self.fields = self._fields(spans[: self.state.records - records])
        self._held, self._parsed = size - parsed, self._parsed + parsed
        self._text[: self._held] = self._text[parsed:size]
        return self._codes[: skip + self.state.code_count]

    def blocks(self, chunks: Chunks, size: int) -> Iterator[bytes]:
        """Chunks joined into blocks worth feeding: a record longer than a block is not parsed over and over."""
        parts: list[bytes] = []
        gathered = 0
        for chunk in chunks:
            if not chunk:
                yield b""
                continue
            parts.append(chunk)
            gathered += len(chunk)
            if gathered >= max(size // 2, self._held):
                yield b"".join(parts)
                parts, gathered = [], 0
        yield b"".join(parts)

    def _fields(self, spans: Array) -> Fields:
        starts, stops = spans[:, 0].copy(), spans[:, 1]
        offsets = offsets_of(stops - starts)
        names = np.empty(offsets[-1], np.uint8)
        kernels.take_strings(self._text, starts, offsets, len(starts), names)
        qualities = self._squeeze(spans[:, 4], spans[:, 5]) if self.state.format == FASTQ else None
        return Fields(Ragged(names, offsets), self._squeeze(spans[:, 2], spans[:, 3]), qualities)

    def _squeeze(self, starts: Array, stops: Array) -> Ragged:
        data, offsets = np.empty((stops - starts).sum() + 1, np.uint8), np.empty(len(starts) + 1, np.int64)
        is_fasta = self.state.format == FASTA
        kernels.squeeze_spans(self._text, starts.copy(), stops.copy(), len(starts), is_fasta, data, offsets)
        return Ragged(data[: offsets[-1]], offsets)

    def _error(self, cause: str, parsed: int, at: int) -> ParseError:
        line = self.state.lines + int(np.count_nonzero(self._text[parsed:at] == ord("\n"))) + 1
        return ParseError(cause, line, self._parsed + at, self.state.error == kernels.CUT_SHORT)

    def _cause(self) -> str:
        state = self.state
        byte = int(self._text[state.error_at])
        found = repr(chr(byte)) if 32 <= byte < 127 else f"byte 0x{byte:02x}"
        protein = ": is this protein?" if chr(byte).upper() in "EFIJLOPQZ*" and state.format == FASTA else ""
        return {
            kernels.NOT_READS: f"this is neither FASTA nor FASTQ: it starts with {found}, not with '>' or '@'",
            kernels.NO_HEADER: f"a record must start with '{'>' if state.format == FASTA else '@'}', not {found}",
            kernels.LONG_HEADER: f"the header line is longer than the limit of {kernels.HEADER_LIMIT:,} bytes",
            kernels.BAD_HEADER: "a carriage return inside a header: the file mixes kinds of line end",
            kernels.BAD_LETTER: f"{found} is not a DNA or RNA letter{protein}",
            kernels.NO_PLUS: "a header where the previous record's '+' line should be",
            kernels.BAD_QUALITY: f"{found} is not a quality character",
            kernels.QUALITY_LENGTH: f"{state.actual} quality characters for {state.expected} bases",
            kernels.CUT_SHORT: "the file ends inside this record: it is cut short",
        }[state.error]


def guess_phred(head: bytes) -> int:
    """The offset that the start of a file suggests. The reader checks it against the whole file."""
    parser = Parser()
    try:
        parser.feed(head)
    except ParseError:
        return 33  # the real pass reports it
    return phred_offset(parser.state.least_quality, parser.state.greatest_quality)
