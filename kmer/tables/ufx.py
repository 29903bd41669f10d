"""UFX, the k-mer file of Meraculous and HipMer, and its single-stranded relative from Berkeley's CS267.

A line is a k-mer and two letters: the base before it and the base after it. In UFX, F is a fork and X no
base. In CS267's files F marks the end of a contig.
"""

from collections.abc import Iterator

import numpy as np

from ...dht.local.native import Array
from ...dht.local.routing import Ragged
from ...dht.rma.team import Team
from ...errors import InputError
from .. import kmers
from ..kmers import Counts
from ..reads.sources import Source
from . import lines

_SIDE_LETTERS = np.frombuffer(b"XACFGFFFTFFFFFFF", np.uint8)  # by the mask of one side
_COMPLEMENTS = np.frombuffer(bytes.maketrans(b"ACGT", b"TGCA"), np.uint8)


def side_letters(masks: Array) -> Ragged:
    """The two letters for each mask, whose high half has the bases that follow the other strand."""
    left = _COMPLEMENTS[_SIDE_LETTERS[masks >> 4]]
    right = _SIDE_LETTERS[masks & 15]
    return Ragged(np.column_stack([left, right]).ravel(), 2 * np.arange(len(masks) + 1))


def read_ufx(team: Team, sources: list[Source], k: int, stranded: bool) -> Iterator[Counts]:
    """This rank's share of the lines. Each count is 1, and a side has one vote for each of its bases."""
    votes_of_letter = np.zeros((256, 4), np.uint32)
    votes_of_letter[kmers.LETTERS] = np.eye(4)
    if not stranded:
        votes_of_letter[ord("F")] = 1  # a fork
    for rows in lines.read_rows(team, sources):
        if not stranded:
            _check_canonical(rows, k)
        left = rows.values & 255
        right = rows.values >> 8
        votes = np.hstack([votes_of_letter[right], votes_of_letter[_COMPLEMENTS[left]]])
        yield Counts(rows.kmers, np.ones(len(votes), np.uint32), votes)


def _check_canonical(rows: lines.Rows, k: int) -> None:
    wrong = kmers.not_canonical(rows.kmers, k)
    if len(wrong):
        example = kmers.to_text(rows.kmers[wrong[:1]], k)[0].decode()
        advice = "for single-stranded k-mers, use --format cs267"
        raise InputError(f"{rows.source.name}: {example} is not canonical: {advice}")
