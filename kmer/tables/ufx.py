"""UFX, the k-mer file of Meraculous and HipMer, and its single-stranded relative from Berkeley's CS267.

A line is a k-mer and two letters: the base before it and the base after it. In UFX, F is a fork and X no
base. In CS267's files F marks the end of a contig.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from ...dht.local.native import Array, kernels
from ...dht.local.routing import Ragged
from ...dht.rma.team import Team
from ...errors import InputError
from .. import kmers
from ..kmers import Counts
from ..reads import streams
from ..reads.parse import ParseError
from ..reads.ranges import TextRange
from ..reads.sources import Access, Source, pieces_of

_LONGEST_LINE = 4096
_SIDE_LETTERS = np.frombuffer(b"XACFGFFFTFFFFFFF", np.uint8)  # by the mask of one side
_COMPLEMENTS = np.frombuffer(bytes.maketrans(b"ACGT", b"TGCA"), np.uint8)


def side_letters(masks: Array) -> Ragged:
    letters = np.column_stack([_COMPLEMENTS[_SIDE_LETTERS[masks >> 4]], _SIDE_LETTERS[masks & 15]])
    return Ragged(letters.ravel(), 2 * np.arange(len(masks) + 1))


def k_of(source: Source) -> int:
    k = len(streams.significant(streams.head_of(source.text(streams.HEAD_BYTES))).split(maxsplit=1)[0])
    if not kmers.SMALLEST_K <= k <= kmers.LARGEST_K:
        raise InputError(
            f"{source.name}: its k-mers have {k} bases; k must be from {kmers.SMALLEST_K} to {kmers.LARGEST_K}"
        )
    return k


def read_ufx(team: Team, sources: list[Source], k: int, stranded: bool) -> Iterator[Counts]:
    """This rank's share of the lines. Each count is 1, and a side has one vote for each of its bases."""
    votes = np.zeros((256, 4), np.uint32)
    votes[kmers.LETTERS], votes[ord("F")] = np.eye(4), not stranded
    for piece in pieces_of(sources, team.rank, team.size):
        source, size = sources[piece.index], team.tuning.block_bytes
        part = TextRange(source, piece, size, whole_records=True) if source.access is Access.PLAIN else None
        try:
            for nodes, sides in _parse(part.chunks() if part else source.text(size), k):
                if not stranded:
                    _check_canonical(source, nodes, k)
                ways = np.hstack([votes[sides[:, 1]], votes[_COMPLEMENTS[sides[:, 0]]]])
                yield Counts(nodes, np.ones(len(nodes), np.uint32), ways)
        except ParseError as error:
            raise InputError(
                f"{source.name}: {part.place(error) if part else f'line {error.line}'}: {error.cause}"
            ) from None


def _parse(chunks: streams.Chunks, k: int) -> Iterator[tuple[Array, Array]]:
    held, lines, passed = b"", 0, 0
    for chunk in chain(chunks, [b"\n"]):
        text, newline, held = (held + chunk).rpartition(b"\n")
        text += newline
        if not passed and text.startswith(streams.BYTE_ORDER_MARK):
            text = b"   " + text[3:]
        room, stopped = len(text) // (k + 4) + 1, np.zeros(1, np.int64)
        nodes, sides = kmers.empty(room, k), np.empty((room, 2), np.uint8)
        count = kernels.parse_ufx(np.frombuffer(text, np.uint8), len(text), k, nodes, sides, stopped)
        if count < 0 or len(held) > _LONGEST_LINE:
            at = int(stopped[0]) if count < 0 else len(text)
            cause = "this is not a k-mer, a tab and two letters from ACGTFX"
            if count == kernels.UFX_LENGTH:
                cause = f"this k-mer does not have {k} bases, as the first one has"
            raise ParseError(cause, lines + text.count(b"\n", 0, at) + 1, passed + at)
        lines, passed = lines + text.count(b"\n"), passed + len(text)
        if count:
            yield nodes[:count], sides[:count]


def _check_canonical(source: Source, nodes: Array, k: int) -> None:
    if len(wrong := kmers.not_canonical(nodes, k)):
        example = kmers.to_text(nodes[wrong[:1]], k)[0].decode()
        raise InputError(f"{source.name}: {example} is not canonical: for single-stranded k-mers, use --format cs267")
