"""What `contigo doctor` checks: all ranks race with each kind of atomic that contigo uses, on 64-bit words.

Each race is collective, takes a zeroed window, and says whether this rank saw the right results. The words
lie on the first rank and on the last, so that ranks of the owner's node race with those of other nodes.
"""

from collections.abc import Callable

import numpy as np

from ..dht.hashmap import HashMap
from ..dht.local.native import Array
from ..dht.rma.spans import Spans
from ..dht.rma.team import Team
from ..dht.rma.window import Window

_WORD = 8
_WORDS_PER_OWNER = 12
_HOT_KEYS = 8
_ROUNDS = 10
_BOTH_HALVES = (1 << 32) + 1  # times a number: a word in which an operation on 32 bits would show


def _words(window: Window) -> Spans:
    """With gaps between them, so that moving them together takes an indexed datatype."""
    owners = np.unique([0, window.team.size - 1])
    offsets = 2 * _WORD * np.arange(_WORDS_PER_OWNER)
    return Spans.of_words(np.repeat(owners, len(offsets)), np.tile(offsets, len(owners)))


def _badge(rank: int) -> int:
    """What a rank writes: never 0, and different for each."""
    return (rank + 1) * _BOTH_HALVES


def _history(window: Window, found: Array) -> Array:
    """For each word, as a column: what every rank found in it and what it holds in the end, sorted."""
    words = _words(window)
    window.end_phase()
    last = window.load(words.ranks, words.offsets)
    return np.sort([*window.team.allgather(found), last], axis=0)


def _each_badge_once(window: Window, history: Array) -> bool:
    """Whether each word held 0, and then one value for each rank, none lost and none seen twice."""
    expected = _BOTH_HALVES * np.arange(window.team.size + 1)
    return bool(np.all(history == expected[:, None]))


def _fetch_and_add(window: Window) -> bool:
    words = _words(window)
    tickets = window.fetch_add(words.ranks, words.offsets, _BOTH_HALVES)
    all_differ = _each_badge_once(window, _history(window, tickets))
    window.fetch_add(words.ranks, words.offsets, -_BOTH_HALVES)
    window.end_phase()
    return all_differ and not window.load_own(0, 2 * _WORDS_PER_OWNER).any()


def _swap(window: Window) -> bool:
    words = _words(window)
    found = window.swap(words.ranks, words.offsets, _badge(window.team.rank))
    return _each_badge_once(window, _history(window, found))


def _compare_and_swap(window: Window) -> bool:
    words = _words(window)
    mine = _badge(window.team.rank)
    found = window.compare_swap(words.ranks, words.offsets, 0, mine)
    won = found == 0
    winners = window.team.allreduce(won.astype(np.int64))
    window.end_phase()
    last = window.load(words.ranks, words.offsets)
    return bool(np.all(winners == 1)) and np.array_equal(last, np.where(won, mine, found))


def _indexed_swap(window: Window) -> bool:
    words = _words(window)
    found = np.empty(len(words), np.int64)
    window.swap_spans(np.full(len(words), _badge(window.team.rank)), found, words)
    window.flush()
    return _each_badge_once(window, _history(window, found))


def _indexed_put_and_load(window: Window) -> bool:
    words = _words(window)
    written = _BOTH_HALVES * np.arange(1, len(words) + 1)
    if window.team.rank == window.team.size // 2:
        window.put_spans(written, words)
    window.end_phase()
    got = np.zeros_like(written)
    window.get_spans(got, words)
    window.end_phase()
    loaded = np.zeros_like(written)
    window.load_spans(loaded, words)
    window.flush()
    return np.array_equal(got, written) and np.array_equal(loaded, written)


RACES: dict[str, Callable[[Window], bool]] = {
    "fetch-and-add": _fetch_and_add,
    "swap": _swap,
    "compare-and-swap": _compare_and_swap,
    "indexed swap": _indexed_swap,
    "indexed put and load": _indexed_put_and_load,
}


def puts_add_up(team: Team, transport: str) -> bool:
    """Collective: whether a table loses none of the additions that all ranks make to a few keys at once."""
    keys = np.arange(_HOT_KEYS)
    share = 0.5  # its sums are exact, and would be far off if its bits were added as an integer
    with HashMap(team.comm, "i8", "f8", transport=transport) as table:
        for _ in range(_ROUNDS):
            table.put(keys, np.full(_HOT_KEYS, share), combine="add")
        size = table.size()  # collective, so every rank's puts are done
        sums, found = table.find(keys)
    return size == _HOT_KEYS and bool(np.all(found & (sums == share * _ROUNDS * team.size)))
