"""Which offset a file's quality characters have: 33 as today, or the 64 of Illumina's software before 2011.

The ranges overlap. `I` to `]` are the scores 9 to 29 of an old instrument, or 40 to 60 of a new one. Reading good
bases as poor ones breaks contigs, while the reverse only lets a few more bases vote. So in the overlap a file is
Phred+64 only if it reaches one of the ends that the old software gave its scores.
"""

from typing import NamedTuple

from .parse import ParseError, Parser

LEAST_OF_64 = ord(";")  # Solexa's score of -5
_GREATEST_OF_64 = ord("j")  # 42
_USUAL_TOP_OF_33 = ord("S")  # 50; as Phred+64, no base of such a file would reach 20
_POOR_TOP_OF_64 = ord("[")  # 27; even a poor run has some bases as good
_GOOD_TOP_OF_64 = ord("a")  # 33
_BAD_TAIL_OF_64 = ord("B")  # 2, with which Illumina 1.5 marks a read's unreliable end
_FLOORS_OF_64 = b";@B"  # of Solexa, Illumina 1.3 and Illumina 1.5
_CEILINGS_OF_64 = b"hi"  # 40 and 41
_NO_CHARACTER_VOTES = 127  # one past `~`


class Verdict(NamedTuple):
    offset: int
    is_clear: bool


def judge(least: int, greatest: int) -> Verdict:
    """From the least and the greatest quality character."""
    if least < LEAST_OF_64 or not _USUAL_TOP_OF_33 < greatest <= _GREATEST_OF_64:
        return Verdict(33, is_clear=True)
    at_floor = least in _FLOORS_OF_64 and greatest >= _POOR_TOP_OF_64
    at_ceiling = greatest in _CEILINGS_OF_64
    if not at_floor and not at_ceiling:
        return Verdict(33, is_clear=False)
    like_illumina_15 = least == _BAD_TAIL_OF_64 and greatest >= _GOOD_TOP_OF_64
    return Verdict(64, is_clear=like_illumina_15 or (at_floor and at_ceiling))


def doubt(least: int, greatest: int, offset: int) -> str:
    """The warning for a verdict that is not clear."""
    other = 33 if offset == 64 else 64
    return (
        f"its qualities, {chr(least)!r} to {chr(greatest)!r}, could be Phred+33 or Phred+64: taking Phred+{offset}, "
        f"for scores of {least - offset} to {greatest - offset}; if that is wrong, give --phred {other}"
    )


def guess_offset(head: bytes) -> int:
    """The offset that the start of a file suggests. The reader checks it against the whole file."""
    parser = Parser()
    try:
        parser.feed(head)
    except ParseError:
        return 33  # the real pass reports it
    least, greatest = parser.qualities
    return judge(least, greatest).offset


def least_voting_character(offset: int, min_quality: int) -> int:
    if min_quality == 0:
        return 0  # Solexa's negative scores vote too
    return min(offset + min_quality, _NO_CHARACTER_VOTES)
