"""From fragments to chains: merge what is local, link the rest, let a backend rank it, and spell."""

import numpy as np

from ...dht.local.native import Array
from ...dht.local.routing import records
from ...dht.local.slots import hash_owners
from ...dht.rma.exchange import exchange
from ...dht.rma.sort import number_groups, sort_order, split
from ...dht.rma.team import Team
from ...dht.table import Placement
from ..backends.lists import Backend, Lists, Ranking, rank_locally
from .fragments import Fragments
from .links import link, local_links

REPLAY_NODES = 2000  # a trace holds the letters of graphs up to this size
_RECORD_BYTES = 64  # what a chain costs to write, beside its letters


def merge_locally(team: Team, fragments: Fragments) -> Fragments:
    """Join the fragments that this rank can join alone. A cycle is left open, for the backend to find."""
    ranking = rank_locally(local_links(team, fragments), fragments.sizes)
    heads = ranking.offsets == 0
    chains = (np.cumsum(heads) - 1)[ranking.labels]
    return fragments.joined(chains, ranking.offsets, ranking.flipped, np.zeros(np.count_nonzero(heads), bool))


def compact(team: Team, fragments: Fragments, backend: Backend, placement: Placement | None = None) -> Fragments:
    """Collective: the chains, each whole on some rank, and oriented."""
    with team.meter.stage("table"):
        lists = link(team, fragments, placement)
    with team.meter.stage("traverse"):
        team.meter.count("nodes", len(lists))
        if team.meter.trace and lists.starts[-1] <= REPLAY_NODES:
            letters = [fragments.letters[i].decode() for i in range(len(fragments))]
            graph = {"first": lists.first, "links": lists.links.tolist(), "letters": letters}
            team.meter.trace.instant("graph", graph, "walk")
        ranking = backend(lists)
    with team.meter.stage("spell"):
        return spell(lists, fragments, ranking)


def spell(lists: Lists, fragments: Fragments, ranking: Ranking) -> Fragments:
    """Collective: send the fragments of each chain to one rank, chosen by its label, and join them there."""
    team = lists.team
    if any(np.shape(column) != (len(lists),) for column in ranking):
        raise ValueError("the backend did not return four arrays with one entry for each node")
    labels, offsets = (np.asarray(column, np.int64) for column in ranking[:2])
    flipped, cyclic = (np.asarray(column, bool) for column in ranking[2:])
    owners, linked = np.full(len(lists), team.rank, np.int32), lists.linked()
    owners[linked] = hash_owners(labels[linked, None].view(np.uint64), 1, team.size)
    places = exchange(team, records(label=labels, offset=offsets, flipped=flipped, cyclic=cyclic), owners)
    chains, examples = number_groups(places["label"])
    columns = places["offset"].copy(), places["flipped"].copy(), places["cyclic"][examples]
    return fragments.moved(team, owners).joined(chains, *columns).oriented()


def sort_chains(team: Team, chains: Fragments, *, longest_first: bool = True) -> Fragments:
    """Collective: put oriented chains in order across the ranks. No two start with the same k-mer."""

    def ordered(chains: Fragments) -> tuple[Array, Array]:
        keys = chains.first_kmers()
        if longest_first:
            keys = np.column_stack([~chains.sizes.view(np.uint64), keys])
        return keys, sort_order(keys)

    keys, order = ordered(chains)
    if team.size > 1:
        owners = np.empty(len(chains), np.int32)
        counts = split(team, keys[order], chains.letters.lengths[order] + _RECORD_BYTES)
        owners[order] = np.repeat(np.arange(team.size), counts)
        chains = chains.moved(team, owners)
        _, order = ordered(chains)
    return chains.take(order)
