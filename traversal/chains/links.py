"""Finds what each end of a fragment joins or leads to, through a hash table of the k-mers at the ends."""

from collections.abc import Callable, Iterator

import numpy as np

from ...dht.local.native import Array, kernels
from ...dht.local.routing import slices, take
from ...dht.local.slots import Slots
from ...dht.rma.team import Team
from ...dht.table import Placement, Table
from ...kmer import kmers
from ..backends.lists import NO_LINK, Lists
from .fragments import Fragments

_PRIVATE_STEP = 1 << 15  # fragments at a time: their offers stay in cache


def local_links(team: Team, fragments: Fragments) -> Array:
    """The joins among this rank's fragments, numbered from 0. It takes no communication."""
    words, step = _key_words(fragments), min(_PRIVATE_STEP, team.tuning.batch_rows)
    slots = Slots.private(2 * len(fragments), words, words + 1)
    for offers, _, _ in _offers(fragments, 0, step):
        slots.insert(offers)
        team.poll()
    return _accept(team, fragments, 0, step, slots.find)


def link(team: Team, fragments: Fragments, placement: Placement | None) -> Lists:
    """Collective: all joins. With a `placement`, every fragment is on the rank that owns its k-mers."""
    starts, words, step = team.starts(len(fragments)), _key_words(fragments), team.tuning.batch_rows
    first = int(starts[team.rank])
    batches = (offers for offers, _, _ in _offers(fragments, first, step))
    if placement is None:
        table = Table(team, words, words + 1, 2 * int(starts[-1]) // team.size)
        table.insert(batches)
    else:
        kmer_words = kmers.words_for(fragments.k)
        table = Table(team, words, words + 1, 2 * len(fragments), lambda keys: placement(keys[:, :kmer_words]))
        table.fill(batches)
    links = _accept(team, fragments, first, step, lambda keys: table.find(keys)[1:])
    table.free()
    return Lists(team, starts, links, fragments.sizes)


def neighbours(team: Team, chains: Fragments, first: int) -> tuple[Array, Array]:
    """Collective: for each end and each base, the end that it leads into, or -1.

    Also whether that end belongs to a palindrome, whose two ends are one: the left is given.
    """
    outward, k = chains.outward_kmers(), chains.k
    words = outward.shape[1]
    table = Table(team, words, words + 1, team.sum(len(outward)) // team.size)
    table.insert([np.column_stack([outward, np.arange(2 * first, 2 * first + len(outward), dtype=np.uint64)])])
    ends, bases = np.nonzero(chains.ways())
    entered = kmers.reverse_complement(kmers.extend(take(outward, ends), bases, k), k)
    _, slots, values = table.find(entered)
    table.free()
    found, mirrored = np.full((len(outward), 4), NO_LINK), np.zeros((len(outward), 4), bool)
    found[ends, bases] = np.where(slots < 0, NO_LINK, values[:, 0].view(np.int64))
    mirrored[ends, bases] = kmers.canonical(entered, k)[1] == kmers.PALINDROME
    return found, mirrored


def _key_words(fragments: Fragments) -> int:
    return kmers.words_for(fragments.k) + fragments.stranded


def _offers(fragments: Fragments, first: int, step: int) -> Iterator[tuple[Array, Array, Array]]:
    """Batches of offers, the keys that they want, and their ways back: see links.c."""
    words, letters = _key_words(fragments), fragments.letters
    for run in slices(len(fragments), step):
        count = run.stop - run.start
        batch = np.empty((2 * count, words + 1), np.uint64), np.empty((2 * count, words), np.uint64)
        ways_back = np.empty(2 * count, np.uint8)
        pieces = letters.data, letters.offsets[run.start :], fragments.masks[run], count
        made = kernels.offer_joins(*pieces, fragments.k, fragments.stranded, 2 * (first + run.start), *batch, ways_back)
        yield batch[0][:made], batch[1][:made], ways_back[:made]


def _accept(
    team: Team, fragments: Fragments, first: int, step: int, find: Callable[[Array], tuple[Array, Array]]
) -> Array:
    links = np.full(2 * len(fragments), NO_LINK)
    for offers, wanted, ways_back in _offers(fragments, first, step):
        slots, values = find(wanted)
        theirs, mine = values[:, 0].view(np.int64), offers[:, -1].view(np.int64)
        links[(mine >> 2) - 2 * first] = np.where((slots >= 0) & (theirs & 3 == ways_back), theirs >> 2, NO_LINK)
        team.poll()
    return links.reshape(-1, 2)
