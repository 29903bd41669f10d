"""Lists of input files, one name to a line."""

import os
import re
from typing import NamedTuple

from ...errors import InputError
from . import streams

_LIST_LIMIT = 64 << 20
_FASTA_HEADER = re.compile(rb"^>", re.MULTILINE)  # comments may come before the first
_AROUND_A_CELL = " \t\N{NO-BREAK SPACE}\"',;\x1a"  # what spreadsheets, Windows and people put around a name
_NAMES_TRIED = 10  # a text is taken for a list if one of its first so many lines names a file


class Entry(NamedTuple):
    line: int
    path: str


def looks_like_list(path: str, start: bytes) -> bool:
    """`start` is the first significant text of the file."""
    if start.startswith(b"@") or _FASTA_HEADER.search(start) or b"\0" in start:
        return False
    names = list(_names_by_line(start).values())
    return any(os.path.exists(_locate(name, path)) for name in names[:_NAMES_TRIED])


def read_list(path: str) -> list[Entry]:
    chunks = streams.text_of(path, streams.file_chunks(path, streams.HEAD_BYTES), streams.HEAD_BYTES)
    text = streams.head_of(chunks, _LIST_LIMIT)
    if len(text) >= _LIST_LIMIT or b"\0" in text:
        raise InputError(f"{path}: this is not a list of files, one to a line, in under {_LIST_LIMIT:,} bytes")
    names = _names_by_line(text)
    if not names:
        raise InputError(f"{path}: the list names no file")
    return [Entry(line, _locate(name, path)) for line, name in names.items()]


def _names_by_line(text: bytes) -> dict[int, str]:
    names = {}
    lines = text.split(b"\n")
    for number, line in enumerate(lines, 1):
        name = os.fsdecode(line.removeprefix(streams.BYTE_ORDER_MARK).strip())
        if name.strip(_AROUND_A_CELL) and not name.startswith("#"):
            names[number] = name
    return names


def _locate(name: str, list_path: str) -> str:
    """The first reading of a line that names a file. A relative name is tried beside the list, and then as it is."""
    cell = name.strip(_AROUND_A_CELL)
    for spelling in (name, cell, os.path.expanduser(cell.replace("\\", "/"))):
        for path in (os.path.join(os.path.dirname(list_path), spelling), spelling):
            if os.path.exists(path):
                return path
    return name
