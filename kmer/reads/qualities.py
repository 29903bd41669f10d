"""Which offset a file's quality characters have: 33 as today, or the 64 of Illumina's software before 2011."""

from .parse import ParseError, Parser

LEAST_OF_64 = ord(";")  # Solexa's score of -5
_NO_CHARACTER_VOTES = 127  # one past `~`


def offset_of(least: int, greatest: int) -> int:
    """Phred+64 only on clear evidence: good Phred+33 reads can have all their qualities in its range."""
    return 64 if least >= LEAST_OF_64 and ord("Z") < greatest <= ord("j") else 33


def guess_offset(head: bytes) -> int:
    """The offset that the start of a file suggests. The reader checks it against the whole file."""
    parser = Parser()
    try:
        parser.feed(head)
    except ParseError:
        return 33  # the real pass reports it
    least, greatest = parser.qualities
    return offset_of(least, greatest)


def least_voting_character(offset: int, min_quality: int) -> int:
    if min_quality == 0:
        return 0  # Solexa's negative scores vote too
    return min(offset + min_quality, _NO_CHARACTER_VOTES)
