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
    arriving = team.alltoall(counts)
    item_shape = items.shape[1:]
    item_bytes = items.itemsize * math.prod(item_shape)
    result = np.empty((int(arriving.sum()), *item_shape), items.dtype)
    is_direct = team.tuning.peers(team.size) == team.size
    move = _move if is_direct else _relay
    move(team, as_bytes(items), counts * item_bytes, as_bytes(result), arriving * item_bytes)
    return result, arriving


def _move(team: Team, outgoing: Array, sizes: Array, incoming: Array, arriving: Array) -> None:
    """Send sizes[r] bytes to each rank r, and take arriving[r] from it. All ranks must have left the last move."""
    stacks = Stacks.of(team)
    sent, send_ends = _bounds(sizes)  # by target: how far its part of `outgoing` is sent, and where that ends
    filled, fill_ends = _bounds(arriving)  # by sender: the same for `incoming`

    def store(sender: int, frame: Array) -> None:
        start = filled[sender]
        incoming[start : start + len(frame)] = frame
        filled[sender] += len(frame)

    def drain() -> None:
        for sender, frame in stacks.arrivals():
            store(sender, frame)

    def unfinished(ranks: Array) -> Array:
        return ranks[sent[ranks] < send_ends[ranks]]

    store(team.rank, outgoing[sent[team.rank] : send_ends[team.rank]])
    team.chores.append(drain)
    others = (team.rank + np.arange(1, team.size)) % team.size  # each rank starts with a different target
    targets = unfinished(others)
    while len(targets):
        starts = sent[targets]
        stops = np.minimum(starts + stacks.frame_bytes, send_ends[targets])
        frames = [outgoing[start:stop] for start, stop in zip(starts, stops, strict=True)]
        stacks.push(targets.tolist(), frames)
        sent[targets] = stops
        targets = unfinished(targets)
        team.poll()
    for _ in team.waiting():
        if np.array_equal(filled, fill_ends):
            break
    team.chores.pop()


def _bounds(sizes: Array) -> tuple[Array, Array]:
    """Where each part starts and where it ends, when the parts lie end to end."""
    ends = np.cumsum(sizes, dtype=np.int64)
    return ends - sizes, ends


class _Relays:
    """Who passes on whose bytes in an exchange of two hops, as one rank sees it.

    The p ranks form about sqrt(p) *groups* of neighbours, and a rank's *mates* are its group, itself included.
    Each group deals out all p targets among its members. With nine ranks, rank 4 has the mates 3, 4 and 5, and
    relays what they have for the targets 3, 4 and 5. Its own bytes come from the relays 1, 4 and 7.

    group_bounds    the first rank of each group, and then p
    mates           the ranks of this group
    target_bounds   the first target that each mate relays for, and then p
    targets         the ranks that this one relays for
    sources         for each group, the member that relays for this rank
    """

    def __init__(self, team: Team) -> None:
        self._ranks = team.size
        group_count = team.tuning.peers(team.size)
        self.group_bounds = team.size * np.arange(group_count + 1) // group_count
        group = self.group_bounds.searchsorted(team.rank, side="right") - 1
        self.mates = np.arange(self.group_bounds[group], self.group_bounds[group + 1])

        # In a group of m, target t belongs to member t * m // p. So member i starts at i * p / m, rounded up.
        mate_count = len(self.mates)
        self.target_bounds = (team.size * np.arange(mate_count + 1) + mate_count - 1) // mate_count
        place = team.rank - self.mates[0]
        self.targets = np.arange(self.target_bounds[place], self.target_bounds[place + 1])
        group_sizes = np.diff(self.group_bounds)
        self.sources = self.group_bounds[:-1] + team.rank * group_sizes // team.size

    def sizes_for(self, ranks: Array, sizes: Array | int) -> Array:
        """A size for every rank, as `_move` wants it: 0 for all but these."""
        spread = np.zeros(self._ranks, np.int64)
        spread[ranks] = sizes
        return spread


def _relay(team: Team, outgoing: Array, sizes: Array, incoming: Array, arriving: Array) -> None:
    """`_move` in two hops, so that a rank sends about 3 * sqrt(p) messages and not p.

    A target hears once from each group, and still in the order of the senders.
    """
    relays = _Relays(team)
    held_sizes = _announce_to_mates(team, relays, sizes)
    team.barrier()
    held = _collect_from_mates(team, relays, outgoing, sizes, held_sizes)
    team.barrier()
    to_targets = relays.sizes_for(relays.targets, held_sizes.sum(axis=0))
    from_sources = relays.sizes_for(relays.sources, _sums_between(arriving, relays.group_bounds))
    _move(team, held, to_targets, incoming, from_sources)


def _announce_to_mates(team: Team, relays: _Relays, sizes: Array) -> Array:
    """Tell each mate what it is to relay. Returns the bytes that this rank will, by mate and then by target."""
    held_sizes = np.empty((len(relays.mates), len(relays.targets)), np.int64)
    to_mates = relays.sizes_for(relays.mates, np.diff(relays.target_bounds) * held_sizes.itemsize)
    from_mates = relays.sizes_for(relays.mates, held_sizes[0].nbytes)
    _move(team, as_bytes(sizes), to_mates, as_bytes(held_sizes), from_mates)
    return held_sizes


def _collect_from_mates(team: Team, relays: _Relays, outgoing: Array, sizes: Array, held_sizes: Array) -> Array:
    """The first hop. Returns what the group has for this rank's targets, by target and then by mate."""
    to_mates = relays.sizes_for(relays.mates, _sums_between(sizes, relays.target_bounds))
    from_mates = relays.sizes_for(relays.mates, held_sizes.sum(axis=1))
    held = np.empty(held_sizes.sum(), np.uint8)
    _move(team, outgoing, to_mates, held, from_mates)
    pieces = Ragged(held, offsets_of(held_sizes.ravel()))  # they came by mate and then by target
    piece_numbers = np.arange(held_sizes.size).reshape(held_sizes.shape)
    return pieces.take(piece_numbers.T.ravel()).data


def _sums_between(values: Array, bounds: Array) -> Array:
    """The sum of values[bounds[i] : bounds[i + 1]] for each i."""
    return np.diff(offsets_of(values)[bounds])


def exchange(team: Team, items: Array, owners: Array) -> Array:
    """Send each item to its owner. Returns what arrived, ordered by sender and then as sent."""
    route = Route(owners, team.size)
    arrived, _ = deliver(team, route.arrange(items), route.counts)
    return arrived


def exchange_strings(team: Team, strings: Ragged, owners: Array) -> Ragged:
    """`exchange` for byte strings of any length."""
    if team.size == 1:
        return strings
    route = Route(owners, team.size)
    arranged = strings.take(route.order())
    lengths, _ = deliver(team, arranged.lengths, route.counts)
    bytes_by_owner = np.diff(arranged.offsets[route.starts])
    data, _ = deliver(team, arranged.data, bytes_by_owner)
    return Ragged(data, offsets_of(lengths))


def ask(team: Team, questions: Array, owners: Array, answer: Callable[[Array], Array]) -> Array:
    """Send each question to its owner, who calls `answer` once on all it got. Returns the answers."""
    route = Route(owners, team.size)
    received, counts = deliver(team, route.arrange(questions), route.counts)
    answers, _ = deliver(team, answer(received), counts)
    return route.restore(answers)


class Aggregator:
    """Aggregated stores: a buffer for each owner, pushed onto that owner's stack when it is full.

    A kernel appends whole records at the address `cursors[owner]`, up to `limits[owner]`, and the caller
    then calls `ship(owner)`. `consume` gets every buffer addressed to this rank, during any poll.

    By owner:
    _buffers   its buffer
    _bases     the address of that buffer
    cursors    the address at which the next record goes
    limits     the address that no record may pass
    """

    def __init__(self, team: Team, consume: Callable[[Array], None]) -> None:
        self._team = team
        self._consume = consume
        frame_bytes, depth = team.tuning.stack_shape(team.size)
        self._stacks = Stacks(team, frame_bytes, depth)
        buffer_bytes = frame_bytes + SLACK
        self._buffers = np.empty((team.size, buffer_bytes), np.uint8)
        self._bases = address(self._buffers) + np.arange(team.size) * buffer_bytes
        self.cursors = self._bases.copy()
        self.limits = self._bases + frame_bytes
        team.chores.append(self._drain)

    def store(self, rows: Array, owners: Array) -> None:
        """Append rows of one size, for a caller that has no kernel of its own."""
        route = Route(owners, self._team.size)
        arranged = route.arrange(rows)
        row_bytes = rows[:1].nbytes
        for owner, group in route.groups():
            rest = self._append(owner, as_bytes(arranged[group]), row_bytes)
            while len(rest):
                self.ship(owner)
                rest = self._append(owner, rest, row_bytes)

    def _append(self, owner: int, data: Array, row_bytes: int) -> Array:
        """Copy as many whole rows as fit into the owner's buffer, and return the rest."""
        used = self._used(owner)
        rows_that_fit = (self.limits[owner] - self.cursors[owner]) // row_bytes
        size = min(len(data), rows_that_fit * row_bytes)
        self._buffers[owner, used : used + size] = data[:size]
        self.cursors[owner] += size
        return data[size:]

    def _used(self, owner: int) -> int:
        return self.cursors[owner] - self._bases[owner]

    def ship(self, *owners: int) -> None:
        """Empty these owners' buffers: this rank's own into `consume`, and the others onto their stacks."""
        frames = {owner: self._buffers[owner, : self._used(owner)] for owner in owners}
        if self._team.rank in frames:
            self._consume(frames.pop(self._team.rank))
        if frames:
            self._stacks.push(list(frames), list(frames.values()))
        self.cursors[list(owners)] = self._bases[list(owners)]

    def finish(self) -> None:
        """Ship what is left, and return once every record addressed to this rank is consumed."""
        not_empty = np.flatnonzero(self.cursors != self._bases)
        self.ship(*not_empty.tolist())
        for _ in self._team.until_all_arrive():
            pass
        self._drain()
        self._team.chores.remove(self._drain)
        self._stacks.window.free()

    def _drain(self) -> None:
        for _, frame in self._stacks.arrivals():
            self._consume(frame)
