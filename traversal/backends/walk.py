"""The subcontig walk of Georganas et al. (SC14): no rounds, no barriers, only one-sided operations.

A walker claims a seed and extends it both ways, claiming each node by compare-and-swap on its used flag.
When it is stuck on both sides:

    both are true ends         the subcontig is COMPLETE
    it has met itself          the subcontig is a COMPLETE cycle
    otherwise                  it locks its own subcontig and its neighbours', in one global order, and
        a neighbour is ABORTED     it attaches that neighbour, and walks on from the far side
        all are ACTIVE             it marks its own ABORTED, for one of them to attach, and takes a new seed

The locks keep two neighbours from both giving up, so every ABORTED subcontig has an ACTIVE neighbour.

One operation and its flush take microseconds, so a rank runs many walkers. They are the rows of a few
arrays, and each method below moves all the walkers that are ready for it by one step.
"""

import numpy as np

from ...dht.local.native import Array
from ...dht.rma.sketches import hash_rows
from .lists import Lists, Ranking
from .subcontigs import ABORTED, NOBODY, SIDE_FIELDS, Ledger, Shared

_MOST_WALKERS = 8192
_NODES_PER_WALKER = 100  # with fewer, walkers spend more time on conflicts than on walking
_CLAIMS_PER_STEP = 4  # settling a few conflicts costs as many calls as settling many, so they are left to add up
_FLAGS_PER_MISS = 64  # reading this many used flags in bulk costs about one failed compare-and-swap


def walk(lists: Lists, *, walkers: int | None = None, seed: int = 0) -> Ranking:
    """`walkers` is how many run on each rank; `seed` shuffles the order in which nodes become seeds."""
    shared = Shared(lists)
    crowd = Walkers(lists, shared, walkers or min(len(lists) // _NODES_PER_WALKER + 4, _MOST_WALKERS), seed)
    while crowd.has_work():
        for _ in lists.team.waiting():
            if crowd.step() or not crowd.has_work():
                break
        lists.team.poll()
    shared.free()
    return crowd.ledger.ranking(lists, shared.made)


class Walkers:
    def __init__(self, lists: Lists, shared: Shared, count: int, seed: int) -> None:
        self.lists, self.shared, self.meter, self.ledger = lists, shared, lists.team.meter, Ledger()
        linked = lists.linked()  # a node that joins nothing needs no walker
        self.seeds = linked[np.argsort(_scramble(linked + lists.first + (seed << 40)))]
        self.misses = 0
        self.own = np.full(count, NOBODY)  # each walker's subcontig
        # For each walker's two sides: the fields of a SUMMARY, and the flag that stopped that side.
        self.sides = np.full((len(SIDE_FIELDS) + 1, count, 2), NOBODY)
        self.tips, self.nexts, self.claimers, self.bounds, self.blockers = self.sides
        self.neighbours = np.full((count, 2), NOBODY)  # the subcontig that holds that node
        self.wanted = np.full((count, 4), NOBODY)  # the locks to take, in order
        self.held = np.zeros(count, np.int64)

    def has_work(self) -> bool:
        return len(self.seeds) > 0 or bool((self.own >= 0).any())

    def step(self) -> bool:
        """Returns False if no walker got anywhere, as when all wait for locks."""
        moved = self.plant() + self.extend() + self.look_around() + self.decide(self.lock())
        if moved:
            self.meter.sample("active nodes", len(self.seeds) + np.count_nonzero(self.own >= 0))
        return moved > 0

    def plant(self) -> int:
        """Idle walkers try to claim seeds among this rank's nodes."""
        if self.misses * _FLAGS_PER_MISS > len(self.lists):
            self.seeds, self.misses = self.seeds[~self.shared.used()[self.seeds]], 0
        idle = np.flatnonzero(self.own < 0)[: len(self.seeds)]
        if not len(idle):
            return 0
        seeds, self.seeds = self.seeds[: len(idle)], self.seeds[len(idle) :]
        subcontigs = self.shared.new_subcontigs(len(idle))
        won = self.shared.claim(seeds + self.lists.first, subcontigs) == NOBODY
        self.misses += len(idle) - int(np.count_nonzero(won))
        who, seeds, subcontigs = idle[won], seeds[won], subcontigs[won]
        nodes, weights = seeds + self.lists.first, self.lists.weights[seeds]
        self.own[who], self.claimers[who], self.blockers[who] = subcontigs, subcontigs[:, None], NOBODY
        self.tips[who], self.nexts[who] = 2 * nodes[:, None] + (0, 1), self.lists.links[seeds]
        self.bounds[who] = weights[:, None] * (0, 1)
        self.ledger.claimed(subcontigs, nodes, 0 * weights, weights, np.zeros(len(who), bool))
        self.note("seeds", subcontigs, nodes)
        return len(idle)

    def extend(self) -> int:
        """Every side that is not stuck tries to claim its next few nodes."""
        tips, nexts, claimers, bounds, blockers = self.sides.reshape(len(self.sides), -1)  # by 2 * walker + side
        moving = np.flatnonzero((nexts >= 0) & (blockers < 0))
        at_first = len(moving)
        for _ in range(_CLAIMS_PER_STEP):
            if not len(moving):
                break
            entered, subcontigs = nexts[moving], self.own[moving >> 1]
            blockers[moving] = earlier = self.shared.claim(entered >> 1, subcontigs)
            won, lost = (earlier == NOBODY).nonzero()[0], (earlier != NOBODY).nonzero()[0]
            self.note("conflicts", subcontigs[lost], entered[lost] >> 1)
            moving, entered, subcontigs = moving[won], entered[won], subcontigs[won]
            nodes, side = entered >> 1, moving & 1
            onward, weights = self.shared.through(entered)
            tips[moving], nexts[moving], claimers[moving] = entered ^ 1, onward, subcontigs
            starts = bounds[moving] - (1 - side) * weights
            bounds[moving] = starts + side * weights
            self.ledger.claimed(subcontigs, nodes, starts, weights, entered & 1 == side)
            self.note("claims", subcontigs, nodes)
            moving = moving[onward >= 0]
        return at_first

    def look_around(self) -> int:
        """Walkers that are stuck on both sides finish, or find out which locks they need."""
        stuck = (self.nexts < 0) | (self.blockers >= 0)
        who = np.flatnonzero(stuck[:, 0] & stuck[:, 1] & (self.own >= 0) & (self.wanted[:, 0] < 0))
        if not len(who):
            return 0
        self.neighbours[who] = around = self.current_neighbours(who)
        ended, closed = around.max(axis=1) < 0, around[:, 0] == self.own[who]
        self.complete(who[ended], cyclic=False)
        self.complete(who[closed], cyclic=True)
        wanted = np.column_stack([self.own[who], around])
        wanted[around[:, 0] == around[:, 1], 2] = NOBODY
        # Any global order avoids deadlock. A scrambled one also keeps the queues behind a lock short.
        places = np.where(wanted < 0, np.iinfo(np.uint64).max, _scramble(wanted))
        wanted = np.take_along_axis(wanted, places.argsort(axis=1), axis=1)
        self.wanted[who[~ended & ~closed], :3] = wanted[~ended & ~closed]
        return len(who)

    def lock(self) -> Array:
        """Take what locks are free, in order, and keep them. Returns the walkers that now hold all theirs."""
        who, ready = np.flatnonzero(self.wanted[:, 0] >= 0), [np.empty(0, np.int64)]
        while len(who):
            locks = self.wanted[who, self.held[who]]
            won = self.shared.try_lock(locks, self.own[who])
            self.meter.count("lock waits", len(who) - np.count_nonzero(won))
            who = who[won]
            self.note("locks", self.own[who], locks[won])
            self.held[who] += 1
            has_all = self.wanted[who, self.held[who]] < 0
            ready.append(who[has_all])
            who = who[~has_all]
        return np.concatenate(ready)

    def decide(self, who: Array) -> int:
        """Under the locks: attach, abort, or find that a neighbour has changed hands and start again."""
        if not len(who):
            return 0
        locks, holders, around = self.wanted[who], self.own[who], self.neighbours[who]
        current = (self.current_neighbours(who) == around).all(axis=1)
        self.meter.count("stale neighbours", len(who) - np.count_nonzero(current))
        around[around[:, 0] == around[:, 1], 1] = NOBODY  # one neighbour on both sides is attached once
        row, side = np.nonzero((around >= 0) & current[:, None])
        theirs = self.shared.summaries(around[row, side])
        aborted = theirs["state"] == ABORTED
        row, side = row[aborted], side[aborted]
        self.attach(who[row], side, around[row, side], theirs[aborted])
        current[row] = False
        self.abort(who[current])
        row, column = np.nonzero(locks >= 0)
        self.note("unlocks", holders[row], locks[row, column])
        self.shared.unlock(locks[row, column], holders[row])
        self.wanted[who], self.held[who] = NOBODY, 0
        return len(who)

    def attach(self, who: Array, side: Array, children: Array, theirs: Array) -> None:
        if not len(who):
            return
        each = np.arange(len(who))
        near = (theirs["tips"][:, 1] == self.nexts[who, side]).astype(np.int64)
        far, signs = 1 - near, np.where(near == side, -1, 1)
        shifts = self.bounds[who, side] - signs * theirs["bounds"][each, near]
        self.ledger.attached(children, self.own[who], shifts, signs)
        self.bounds[who, side] = shifts + signs * theirs["bounds"][each, far]
        self.tips[who, side], self.nexts[who, side] = theirs["tips"][each, far], theirs["nexts"][each, far]
        self.claimers[who, side] = theirs["claimers"][each, far]
        self.blockers[who, side] = NOBODY
        # Others can only ever meet the far tip, so one pointer changes: that of the subcontig in its flag.
        self.shared.redirect(self.claimers[who, side], self.own[who])
        self.note("attaches", self.own[who], children)

    def abort(self, who: Array) -> None:
        if not len(who):
            return
        self.shared.abort(self.own[who], self.sides[: len(SIDE_FIELDS), who])
        self.note("aborts", self.own[who], self.own[who])
        self.own[who] = self.nexts[who] = NOBODY

    def complete(self, who: Array, cyclic: bool) -> None:
        if not len(who):
            return
        self.ledger.completed(self.own[who], self.bounds[who, 0], self.tips[who, 0] >> 1, cyclic)
        self.note("cycles" if cyclic else "paths", self.own[who], self.own[who])
        self.own[who] = self.nexts[who] = NOBODY

    def current_neighbours(self, who: Array) -> Array:
        around = self.blockers[who]
        around[around >= 0] = self.shared.holders(around[around >= 0])
        return around

    def note(self, event: str, subcontigs: Array, targets: Array) -> None:
        self.meter.count(event, len(subcontigs))
        if self.meter.trace and len(subcontigs):
            self.meter.trace.instant(event, {"by": subcontigs.tolist(), "on": targets.tolist()}, "walk")


def _scramble(numbers: Array) -> Array:
    """A fixed shuffle of all 64-bit numbers: no two share a place."""
    return hash_rows(numbers.reshape(-1, 1).view(np.uint64)).reshape(numbers.shape)
