"""How a text file of k-mers is laid out, judged by its first row. `kmer/tables/lines.py` reads the rest by it.

A row is a k-mer and its value: a count, or the two letters of UFX. Programs and spreadsheets put all sorts of
things between, around and above those.
"""

import re
from dataclasses import dataclass

from . import streams

_GAPS = b" \t\r;|\"'\x1a"  # any run of these parts two fields; the last ends a file from DOS
_INVISIBLE = (streams.BYTE_ORDER_MARK, "\N{NO-BREAK SPACE}".encode())
_MOST_TITLES = 20  # lines above the first row that are neither blank nor comments

_KMER = re.compile(rb"[ACGTU]+", re.IGNORECASE)
_SIDES = re.compile(rb"[ACGTFX]{2}", re.IGNORECASE)
_NUMBER = re.compile(rb"[-+]?\d+([.,]\d+)*\.?(e[-+]?\d+)?", re.IGNORECASE)  # the parser says if it is a count


@dataclass(frozen=True)
class Layout:
    k: int
    has_counts: bool  # or else the letters of UFX
    gaps: bytes
    columns: int
    kmer_column: int
    value_column: int
    start: int  # bytes of text above the first row


def layout_of(head: bytes) -> Layout | None:
    """None unless the text starts as a file of k-mers does."""
    lines = with_plain_spaces(head[: streams.HEAD_BYTES]).split(b"\n")
    if len(head) >= streams.HEAD_BYTES:
        lines.pop()  # it may be cut short
    titles: dict[int, list[bytes]] = {}  # the fields of each, by its offset
    start = 0
    for line in lines:
        if line.lstrip().startswith((b">", b"@")) or len(titles) > _MOST_TITLES:
            return None
        fields = fields_of(line, _GAPS + b",")
        if fields and not fields[0].startswith(b"#"):
            # A comma parts fields only where nothing else does: in `ACG;12,0` it is a decimal point.
            layout = _row(line, _GAPS, start, titles) or _row(line, _GAPS + b",", start, titles)
            if layout is not None:
                return layout
            titles[start] = fields
        start += len(line) + 1
    return None


def with_plain_spaces(text: bytes) -> bytes:
    """Invisible characters become as many spaces as they have bytes."""
    if not text.isascii():
        for character in _INVISIBLE:
            text = text.replace(character, b" " * len(character))
    return text


def fields_of(line: bytes, gaps: bytes) -> list[bytes]:
    return re.findall(b"[^%s]+" % re.escape(gaps), line)


def _row(line: bytes, gaps: bytes, start: int, titles: dict[int, list[bytes]]) -> Layout | None:
    """The layout, if this line is a row."""
    fields = fields_of(line, gaps)
    places = _kmer_and_value(fields)
    if places is None:
        return None
    kmer_column, value_column = places
    k = len(fields[kmer_column])
    # A damaged row must not pass for a title. The rows then start there, and the parser refuses it.
    damaged = [offset for offset, title in titles.items() if any(_is_nearly_a_kmer(field, k) for field in title)]
    return Layout(
        k=k,
        has_counts=_NUMBER.fullmatch(fields[value_column]) is not None,
        gaps=gaps,
        columns=max(places) + 1,
        kmer_column=kmer_column,
        value_column=value_column,
        start=min(damaged, default=start),
    )


def _kmer_and_value(fields: list[bytes]) -> tuple[int, int] | None:
    """Their columns."""

    def holds(column: int, *patterns: re.Pattern[bytes]) -> bool:
        return column < len(fields) and any(pattern.fullmatch(fields[column]) for pattern in patterns)

    if holds(0, _KMER) and holds(1, _NUMBER, _SIDES):
        return 0, 1
    if holds(0, _NUMBER) and holds(1, _KMER):
        if holds(2, _NUMBER, _SIDES):
            return 1, 2  # after a row number, as pandas and R write it
        if len(fields) == 2:
            return 1, 0  # as `uniq -c` writes it
    return None


def _is_nearly_a_kmer(field: bytes, k: int) -> bool:
    """Strict enough that no usual heading is one, whatever k is."""
    strangers = len(field.upper().translate(None, b"ACGTUN"))
    bases = len(field) - strangers
    return bases >= max(3, k // 2) and strangers <= len(field) // 8
