"""Bulk exchanges over the stacks: whole arrays at once, or a stream through aggregation buffers.

Everything here is collective, and a team runs one exchange at a time.
"""

import math
from collections.abc import Callable

import numpy as np

from ..local.native import Array, address, as_bytes
from ..local.routing import Ragged, Route, offsets_of
from .stacks import SLACK, Stacks
from .team import Team


def deliver(team: Team, items: Array, counts: Array) -> tuple[Array, Array]:
    """Send the first counts[0] items to rank 0, the next counts[1] to rank 1, and so on.

    Returns what arrived, ordered by sender and then as sent, and how many items each sender gave.
    """
    team.meter.count("items sent", len(items))
    if team.size == 1:
        return items, counts
    arriving, width = team.alltoall(counts), items.itemsize * math.prod(items.shape[1:])
    result = np.empty((int(arriving.sum()), *items.shape[1:]), items.dtype)
    move = _move if team.tuning.peers(team.size) == team.size else _relay
    move(team, as_bytes(items), counts * width, as_bytes(result), arriving * width)
    return result, arriving


def _relay(team: Team, outgoing: Array, sizes: Array, incoming: Array, arriving: Array) -> None:
    """`_move` in two hops, so that a rank sends about 3 * sqrt(p) messages and not p.

    Ranks form about sqrt(p) groups of neighbours. Each member collects what its group has for one range of
    targets, and sends that on. So a target hears once from each group, and still in the order of the senders.
    """
    p, group_count = team.size, team.tuning.peers(team.size)
    groups = p * np.arange(group_count + 1) // group_count
    members, own_group = np.diff(groups), groups.searchsorted(team.rank, side="right") - 1
    mates = slice(groups[own_group], groups[own_group + 1])
    ranges = -(-p * np.arange(members[own_group] + 1) // members[own_group])  # of each mate's targets
    targets = slice(*ranges[team.rank - mates.start :][:2])
    relays = groups[:-1] + team.rank * members // p  # the member of each group that has this rank as a target

    def by_rank(ranks: slice | Array, values: Array | int) -> Array:
        spread = np.zeros(p, np.int64)
        spread[ranks] = values
        return spread

    table = np.empty((members[own_group], targets.stop - targets.start), np.int64)  # bytes, by mate and target
    _move(team, as_bytes(sizes), by_rank(mates, 8 * np.diff(ranges)), as_bytes(table), by_rank(mates, table[0].nbytes))
    held = Ragged(np.empty(table.sum(), np.uint8), offsets_of(table.ravel()))
    to_mates = by_rank(mates, np.diff(offsets_of(sizes)[ranges]))
    team.barrier()
    _move(team, outgoing, to_mates, held.data, by_rank(mates, table.sum(axis=1)))
    held = held.take(np.arange(table.size).reshape(table.shape).T.ravel())
    team.barrier()
    from_groups = np.diff(offsets_of(arriving)[groups])
    _move(team, held.data, by_rank(targets, table.sum(axis=0)), incoming, by_rank(relays, from_groups))


def _move(team: Team, outgoing: Array, sizes: Array, incoming: Array, arriving: Array) -> None:
    """Send sizes[r] bytes to each rank r, and take arriving[r] from it. All ranks must have left the last move."""
    stacks, sent, filled = Stacks.of(team), offsets_of(sizes), offsets_of(arriving)
    send_ends, fill_ends = sent[1:].copy(), filled[1:].copy()

    def store(sender: int, frame: Array) -> None:
        incoming[filled[sender] : filled[sender] + len(frame)] = frame
        filled[sender] += len(frame)

    def drain() -> None:
        for sender, frame in stacks.arrivals():
            store(sender, frame)

    store(team.rank, outgoing[sent[team.rank] : send_ends[team.rank]])
    team.chores.append(drain)
    others = np.roll(np.arange(team.size), -team.rank)[1:]  # each rank starts with a different target
    while len(others := others[sent[others] < send_ends[others]]):
        stops = np.minimum(sent[others] + stacks.frame_bytes, send_ends[others])
        stacks.push(others.tolist(), [outgoing[a:b] for a, b in zip(sent[others], stops, strict=True)])
        sent[others] = stops
        team.poll()
    for _ in team.waiting():
        if np.array_equal(filled[:-1], fill_ends):
            break
    team.chores.pop()


def exchange(team: Team, items: Array, owners: Array) -> Array:
    """Send each item to its owner. Returns what arrived, ordered by sender and then as sent."""
    route = Route(owners, team.size)
    return deliver(team, route.arrange(items), route.counts)[0]


def exchange_strings(team: Team, strings: Ragged, owners: Array) -> Ragged:
    """`exchange` for byte strings of any length."""
    if team.size == 1:
        return strings
    route = Route(owners, team.size)
    arranged = strings.take(route.order())
    lengths, _ = deliver(team, arranged.lengths, route.counts)
    data, _ = deliver(team, arranged.data, np.diff(arranged.offsets[route.starts]))
    return Ragged(data, offsets_of(lengths))


def ask(team: Team, questions: Array, owners: Array, answer: Callable[[Array], Array]) -> Array:
    """Send each question to its owner, who calls `answer` once on all it got. Returns the answers."""
    route = Route(owners, team.size)
    received, counts = deliver(team, route.arrange(questions), route.counts)
    return route.restore(deliver(team, answer(received), counts)[0])


class Aggregator:
    """Aggregated stores: a buffer for each owner, pushed onto that owner's stack when it is full.

    A kernel appends whole records at the address `cursors[owner]`, up to `limits[owner]`, and the caller
    then calls `ship(owner)`. `consume` gets every buffer addressed to this rank, during any poll.
    """

    def __init__(self, team: Team, consume: Callable[[Array], None]) -> None:
        self._team, self._consume = team, consume
        self._stacks = Stacks(team, *team.tuning.stack_shape(team.size))
        self._buffers = np.empty((team.size, self._stacks.frame_bytes + SLACK), np.uint8)
        self._bases = address(self._buffers) + np.arange(team.size) * self._buffers.shape[1]
        self.cursors = self._bases.copy()
        self.limits = self._bases + self._stacks.frame_bytes
        team.chores.append(self._drain)

    def store(self, rows: Array, owners: Array) -> None:
        """Append rows of one size, for a caller that has no kernel of its own."""
        route, width = Route(owners, self._team.size), rows[:1].nbytes
        arranged = route.arrange(rows)
        for owner, group in route.groups():
            data = as_bytes(arranged[group])
            while True:
                used = self.cursors[owner] - self._bases[owner]
                size = min(len(data), (self.limits[owner] - self.cursors[owner]) // width * width)
                self._buffers[owner, used : used + size] = data[:size]
                self.cursors[owner] += size
                if not len(data := data[size:]):
                    break
                self.ship(owner)

    def ship(self, *owners: int) -> None:
        frames = {owner: self._buffers[owner, : self.cursors[owner] - self._bases[owner]] for owner in owners}
        if (own := frames.pop(self._team.rank, None)) is not None:
            self._consume(own)
        if frames:
            self._stacks.push(list(frames), list(frames.values()))
        self.cursors[list(owners)] = self._bases[list(owners)]

    def finish(self) -> None:
        """Ship what is left, and return once every record addressed to this rank is consumed."""
        self.ship(*np.flatnonzero(self.cursors != self._bases).tolist())
        for _ in self._team.until_all_arrive():
            pass
        self._drain()
        self._team.chores.remove(self._drain)
        self._stacks.window.free()

    def _drain(self) -> None:
        for _, frame in self._stacks.arrivals():
            self._consume(frame)
