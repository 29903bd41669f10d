"""The one reader behind every command: all inputs, shared between the ranks, as batches of codes."""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeVar

import numpy as np

from ...dht.local.native import Array
from ...dht.local.routing import Ragged
from ...dht.rma.mpi import MPI
from ...dht.rma.stacks import Stacks
from ...dht.rma.team import Team
from ...errors import InputError
from .parse import END, FASTA, FASTQ, Fields, ParseError, Parser, guess_phred, phred_offset, refuse_other_formats
from .ranges import NotSplittable, TextRange
from .sources import Access, Piece, Source, need_reads, pieces_of, stream_readers

log = logging.getLogger(__name__)
T = TypeVar("T")

_SEPARATOR = np.array([END], np.uint8)
_HELPER_DEPTH = 4
_PIPE_HEAD_BYTES = 1 << 20  # a wrong guess about a pipe cannot be put right, so it rests on more


@dataclass(frozen=True)
class Records:
    """Whole reads, each followed by END. The arrays are valid until the next batch is asked for."""

    codes: Array
    piece: Piece
    first: int  # how many reads of the piece came before
    count: int
    phred: int
    fields: Fields | None

    def locate(self, positions: Array) -> tuple[Array, Array]:
        """For ascending positions among the codes: which read of the batch, and how far into it."""
        ends = np.flatnonzero(self.codes == END)
        reads = np.repeat(np.arange(len(ends)), np.diff(positions.searchsorted(ends), prepend=0))
        return reads, positions - np.append(0, ends + 1)[reads]


_NO_RECORDS = Records(_SEPARATOR[:0], Piece(-1, 0, 0), 0, 0, 33, Fields(Ragged.of([]), Ragged.of([]), None))


class _WrongGuess(Exception):
    """The whole of a file says another Phred offset than its start did."""


class Reader:
    """Creating it is cheap; `run` is collective, and its job calls `codes` or `records` on every rank."""

    def __init__(self, team: Team, sources: list[Source], min_quality: int = 0, phred: int | None = None) -> None:
        need_reads(sources)
        self.team, self.sources = team, [replace(s, phred=phred) if phred else s for s in sources]
        self.min_quality, self._phred_given = min_quality, phred is not None
        self.reads = self.bases = 0  # of all ranks, after a pass
        self.read_counts: dict[Piece, int] = {}  # of this rank
        self.has_qualities = False
        self._logged = False
        self._begin()

    def run(self, job: Callable[[], T]) -> T:
        """Run a job that reads the inputs, and again if a guess about them proves wrong."""
        while True:
            try:
                with self.team.together():
                    return job()
            except NotSplittable:
                splittable = (Access.PLAIN, Access.BGZF)
                self.sources = [replace(s, access=Access.STREAM) if s.access in splittable else s for s in self.sources]
                reason = "a file among the inputs is malformed or cannot be split"
            except _WrongGuess:
                reason = "the Phred offset is not what the first reads suggested: give --phred"
            if pipes := [source.name for source in self.sources if source.access is Access.PIPE]:
                raise InputError(f"{pipes[0]}: a pipe cannot be read again, and {reason}")

    def codes(self, k: int) -> Iterator[Array]:
        """Batches in which every k-mer of the reads lies exactly once with a code on both sides.

        A rank that reads a stream passes batches to ranks that have nothing else to do.
        """
        self._begin()
        batches = (batch for batch in self._each(lambda piece: self._codes_of(piece, k + 1)) if len(batch) > k + 1)
        readers = sorted(set(stream_readers(self.sources, self.team.size).values()))
        yield from self._sharing(batches, readers) if readers and self.team.size > 1 else batches
        self._finish()

    def own_codes(self, k: int) -> Iterator[tuple[Piece, Array]]:
        """The batches of `codes`, each with its piece, and none passed to another rank or left out for being short."""
        self._begin()
        for batch in self._each(lambda piece: self._parse(piece, k + 1, fields=False)):
            yield batch.piece, batch.codes
        self._finish()

    def records(self, *, fields: bool = False, in_step: bool = False) -> Iterator[Records]:
        """This rank's reads, whole. `first_numbers` gives their places in the input.

        With `in_step`, all ranks get equally many batches, some empty, so the loop's body can be collective.
        """
        self._begin()
        batches = self._each(lambda piece: self._records_of(piece, fields))
        yield from self.team.in_step(batches, _NO_RECORDS) if in_step else batches
        self._finish()

    def first_numbers(self) -> dict[Piece, int]:
        """Collective, a pass of its own: `piece_numbers`."""
        self.run(lambda: sum(batch.count for batch in self.records()))
        return self.piece_numbers()

    def piece_numbers(self) -> dict[Piece, int]:
        """Collective, after a pass: the number, across all inputs in order, of each piece's first read."""
        counts = {piece: count for part in self.team.allgather(self.read_counts) for piece, count in part.items()}
        ordered = sorted(counts, key=lambda piece: (piece.index, piece.start))
        numbers = np.cumsum([0] + [counts[piece] for piece in ordered]).tolist()
        return {_NO_RECORDS.piece: 0, **dict(zip(ordered, numbers, strict=False))}

    def _begin(self) -> None:
        self.read_counts, self._own_bases = {}, 0
        # By source: the greatest quality, the negated least, and the offset assumed.
        self._evidence = np.tile(np.array([0, -255, 0]), (len(self.sources), 1))

    def _each(self, read: Callable[[Piece], Iterator[T | None]]) -> Iterator[T]:
        """The batches of this rank's pieces. Pipes take turns, since one program may be writing to them all."""
        pieces = pieces_of(self.sources, self.team.rank, self.team.size)
        is_pipe = [self.sources[piece.index].access is Access.PIPE for piece in pieces]
        self._bytes_read, self._bytes_to_read = 0, sum(piece.stop - piece.start for piece in pieces)
        groups = [[p for p, pipe in zip(pieces, is_pipe, strict=True) if pipe]]
        for group in groups + [[p] for p, pipe in zip(pieces, is_pipe, strict=True) if not pipe]:
            turns = deque(map(read, group))
            while turns:
                for batch in turns[0]:
                    self.team.poll()
                    if batch is not None:
                        yield batch
                    turns.rotate(-1)
                    break
                else:
                    turns.popleft()

    def _sharing(self, batches: Iterator[Array], readers: list[int]) -> Iterator[Array]:
        """Each reader has helpers of its own, so every stack has one sender and no push ever waits."""
        team = self.team
        stacks = Stacks(team, 2 * team.tuning.block_bytes + 512, _HELPER_DEPTH)
        helpers: deque[int] = deque()
        if team.rank in readers:
            place = readers.index(team.rank)
            helpers += sorted(set(range(team.size)) - set(readers))[place :: len(readers)]
            helpers += [readers[place - 1]] if len(readers) > 1 else []
        rest = 0  # batches to keep before asking again, after a refusal
        for batch in batches:
            rest -= 1
            if helpers and rest < 0 and len(batch) <= stacks.frame_bytes:
                helpers.rotate(-1)
                if stacks.has_room(helpers[-1]):
                    stacks.push([helpers[-1]], [batch])
                    team.meter.count("batches passed on")
                    continue
                rest = 8 if helpers[-1] in readers else 0
            yield batch
        for _ in chain(team.until_all_arrive(), [None]):
            yield from (frame for _, frame in stacks.arrivals())
        stacks.window.free()

    def _codes_of(self, piece: Piece, overlap: int) -> Iterator[Array | None]:
        yield from (batch.codes if batch else None for batch in self._parse(piece, overlap, fields=False))

    def _records_of(self, piece: Piece, fields: bool) -> Iterator[Records | None]:
        yield from (batch if batch and batch.count else None for batch in self._parse(piece, 0, fields))

    def _parse(self, piece: Piece, overlap: int, fields: bool) -> Iterator[Records | None]:
        """With an `overlap`, a batch starts with that many of the previous one's codes; without, reads are whole."""
        source, size = self.sources[piece.index], self.team.tuning.block_bytes
        parser = Parser(whole_records=not overlap, fields=fields)
        part, before, phred = None, _SEPARATOR if overlap else None, source.phred
        if source.access is Access.PARQUET:
            from .parquet_reads import parquet_text

            chunks = parquet_text(source.path, piece.start, size, names=fields)
        elif source.access in (Access.PLAIN, Access.BGZF):
            part = TextRange(source, piece, size, whole_records=not overlap)
            chunks, parser.state.format = part.chunks(), source.format
            if overlap and source.format == FASTA and piece.start:  # perhaps in the middle of a record
                before, parser.state.in_record, parser.state.in_line = (_SEPARATOR[:0], True, part.first.in_line)
        else:
            chunks = source.text(size)
        if source.access is Access.PIPE:
            head = b""
            while len(head) < _PIPE_HEAD_BYTES and (chunk := next(chunks, None)) is not None:
                head += chunk
                yield None
            refuse_other_formats(source.name, head)
            chunks, phred = chain([head], chunks), phred or guess_phred(head)
        assert phred is not None
        parser.state.voting_quality = min(127, phred + self.min_quality) if self.min_quality else 0
        reads_on = bool(part and overlap and source.format == FASTA and not part.ends_the_file())
        try:
            for block in chain(parser.blocks(chunks, size), [] if reads_on else [None]):
                if block == b"":
                    yield None
                    continue
                first = parser.state.records
                codes = parser.feed(block or b"", block is None, before)
                self._advance(source, len(block or b""))
                before = codes[-overlap:].copy() if overlap else None
                yield Records(codes, piece, first, parser.state.records - first, phred, parser.fields)
            self.read_counts[piece] = parser.state.records
            self._own_bases += parser.state.letters
            if reads_on:
                assert part is not None and before is not None
                yield Records(self._read_on(parser, part, before, overlap), piece, 0, 0, phred, None)
        except ParseError as error:
            if part and error.cut_short and not part.ends_the_file():
                raise NotSplittable from None
            place = part.place(error) if part else f"line {error.line}"
            if source.access is Access.PARQUET:
                place = f"row group {piece.start}, read {parser.state.records + 1}"
            raise InputError(f"{source.name}: {place}: {error.cause}") from None
        found = parser.state.greatest_quality, -parser.state.least_quality, phred
        self._evidence[piece.index] = np.maximum(self._evidence[piece.index], found)

    def _read_on(self, parser: Parser, part: TextRange, before: Array, overlap: int) -> Array:
        """The overlap with the next rank, whose range may start in the middle of a FASTA record."""
        codes, start = before, len(before)
        for chunk in chain(part.beyond(), [None]):
            codes = parser.feed(chunk or b"", chunk is None, codes.copy())
            if len(codes) >= start + overlap:
                break
        return codes[: start + overlap]

    def _advance(self, source: Source, text_bytes: int) -> None:
        if source.access in (Access.PLAIN, Access.BGZF, Access.STREAM):
            self._bytes_read += text_bytes // (1 if source.access is Access.PLAIN else 4)  # DNA shrinks about 4x
            self.team.meter.advance(self._bytes_read, self._bytes_to_read)

    def _finish(self) -> None:
        self.reads, self.bases = self.team.sums(sum(self.read_counts.values()), self._own_bases)
        wrong = False
        for i, (greatest, least, assumed) in enumerate(self.team.allreduce(self._evidence, MPI.MAX).tolist()):
            source = self.sources[i]
            if not greatest:
                continue
            self.has_qualities = True
            if self._phred_given and assumed == 64 and -least < ord(";"):
                raise InputError(f"{source.name}: it has the quality {chr(-least)!r}, so it is not Phred+64")
            known = self._phred_given or source.access is Access.PARQUET
            phred = assumed if known else phred_offset(-least, greatest)
            wrong |= phred != assumed
            self.sources[i] = replace(source, phred=phred, format=FASTQ)
        if wrong and self.min_quality:
            raise _WrongGuess
        if self.min_quality and not self._logged and not self._phred_given and self.team.rank == 0:
            for source in self.sources:
                if source.format == FASTQ:
                    log.info("%s: qualities are Phred+%d", source.name, source.phred)
        self._logged = True
