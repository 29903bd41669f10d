"""Finds where reads lie on the contigs: seeds are looked up one-sidedly, and the contig's rank checks the bases."""

from collections.abc import Iterator

import numpy as np

from ...dht.local.native import Array, kernels
from ...dht.local.routing import Route, slices_by_size, take
from ...dht.local.slots import hash_owners
from ...dht.rma.exchange import deliver, exchange
from ...dht.rma.numbering import Numbering
from ...dht.rma.team import Team
from ...dht.table import Table
from ..chains.fragments import Fragments
from .graphs import depths_of
from .parcels import Parcel

# A read on a contig. Where `flipped`, it is the read's reverse complement that lies there from `left` on.
PLACEMENT = np.dtype(
    [
        ("read", np.int64),  # its index in its parcel
        ("contig", np.int64),
        ("left", np.int64),  # negative if it hangs over the left end
        ("contig_length", np.int64),
        ("length", np.int32),
        ("depth", np.float32),  # the contig's
        ("flipped", bool),
        ("is_open", bool, 2),  # for each end of the contig: whether at most one way leads on
    ],
    align=True,
)

_REPEATED = np.uint64(2**64 - 1)  # stands for the place of a seed that has several
_ALL_SEEDS = 2**31


class Placer:
    """Collective, as are its methods: a table of the seeds of all ranks' contigs."""

    def __init__(self, team: Team, contigs: Fragments) -> None:
        self._team = team
        self._letters = contigs.letters
        self._lengths = contigs.letters.lengths
        self._depths = depths_of(contigs)
        self._is_open = (contigs.ways().sum(axis=1) <= 1).reshape(-1, 2)
        self.numbering = Numbering(team, team.starts(len(contigs)))
        self._table = self._table_of_seeds()

    def free(self) -> None:
        self._table.free()

    def place(self, reads: Parcel) -> Array:
        """Every placement that fits. Most reads lie inside the contig of their first seed, and need no other."""
        quick = self._fitting(reads, np.arange(len(reads)), most_seeds=1)
        quick = take(quick, np.flatnonzero(lies_inside(quick)))
        is_unsettled = np.ones(len(reads), bool)
        is_unsettled[quick["read"]] = False
        thorough = self._fitting(reads, np.flatnonzero(is_unsettled), _ALL_SEEDS)
        return np.concatenate([quick, thorough], dtype=PLACEMENT)

    def _table_of_seeds(self) -> Table:
        team = self._team
        batches = team.in_step(self._own_seeds(), np.empty((0, 2), np.uint64))
        arrived = [exchange(team, rows, hash_owners(rows, 1, team.size)) for rows in batches]
        table = Table(team, key_words=1, row_words=2, expected=sum(map(len, arrived)))
        while arrived:
            table.slots.insert(arrived.pop(), combine=_mark_repeated)
            team.poll()
        table.window.end_phase()
        return table

    def _own_seeds(self) -> Iterator[Array]:
        for run in slices_by_size(self._letters.offsets, self._team.tuning.batch_rows):
            part = self._letters.part(run)
            rows = np.empty((len(part.data), 2), np.uint64)
            found = kernels.seeds_of_contigs(part.data, part.offsets, len(part), self.numbering.first + run.start, rows)
            yield rows[:found].copy()

    def _fitting(self, reads: Parcel, which: Array, most_seeds: int) -> Array:
        """Send each read to the ranks of the contigs that its seeds suggest."""
        candidates = self._candidates(reads, which, most_seeds)
        route = Route(self.numbering.owners(candidates["contig"]), self._team.size)
        arrived, senders = reads.take(candidates["read"], candidates).sent(self._team, route)
        fits = self._check(arrived)
        answers = take(arrived.rows, np.flatnonzero(fits))
        contigs = answers["contig"] - self.numbering.first
        answers["contig_length"] = self._lengths[contigs]
        answers["depth"] = self._depths[contigs]
        answers["is_open"] = take(self._is_open, contigs)
        sender_of_each = np.repeat(np.arange(self._team.size), senders)
        placements, _ = deliver(self._team, answers, np.bincount(sender_of_each[fits], minlength=self._team.size))
        return placements

    def _check(self, arrived: Parcel) -> Array:
        fits = np.empty(len(arrived), bool)
        kernels.check_fits(
            arrived.data,
            arrived.offsets(),
            arrived.column("length"),
            arrived.column("contig") - self.numbering.first,
            arrived.column("left"),
            arrived.column("flipped"),
            len(arrived),
            self._letters.data,
            self._letters.offsets,
            fits,
        )
        return fits

    def _candidates(self, reads: Parcel, which: Array, most_seeds: int) -> Array:
        """One-sided: a placement for each run of seeds that agree."""
        lengths = reads.column("length")
        room = int(np.minimum(lengths[which], np.int64(most_seeds)).sum()) + 1
        seeds = np.empty((room, 1), np.uint64)
        in_reads = np.empty(room, np.uint64)
        count = kernels.seeds_of_reads(
            reads.data, reads.offsets(), lengths, which, len(which), most_seeds, seeds, in_reads
        )
        found = self._table.find(seeds[:count])
        hits = np.flatnonzero((found.slots >= 0) & (found.values[:, 0] != _REPEATED))
        read, in_read, read_strand = _unpack(in_reads[hits])
        contig, in_contig, contig_strand = _unpack(found.values[hits, 0])

        flipped = read_strand != contig_strand
        before_seed = np.where(flipped, lengths[read] - kernels.SEED_LENGTH - in_read, in_read)
        left = in_contig - before_seed
        is_new = np.ones(len(hits), bool)
        is_new[1:] = (np.diff(read) != 0) | (np.diff(contig) != 0) | (np.diff(left) != 0)
        new = np.flatnonzero(is_new)

        candidates = np.zeros(len(new), PLACEMENT)
        candidates["read"] = read[new]
        candidates["contig"] = contig[new]
        candidates["left"] = left[new]
        candidates["length"] = lengths[read[new]]
        candidates["flipped"] = flipped[new]
        return candidates


def lies_inside(placements: Array) -> Array:
    stops = placements["left"] + placements["length"]
    return (placements["left"] >= 0) & (stops <= placements["contig_length"])


def _mark_repeated(slots: Array, met_again: Array, rows: Array) -> None:
    slots[met_again, 1] = _REPEATED


def _unpack(places: Array) -> tuple[Array, Array, Array]:
    """The sequence, the position and the strand of each place. seeds.c gives the layout."""
    words = places.view(np.int64)
    return words >> 32, (words & 0xFFFFFFFF) >> 1, words & 1
