"""Chains as FASTA, as GFA 1, or as bare lines."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...dht.local import text
from ...dht.local.native import Array
from ...dht.local.routing import Ragged, offsets_of, slices_by_size
from ...dht.rma.team import Team
from ...dht.store.files import write_in_order
from ...dht.store.paths import PathLike
from .compaction import sort_chains
from .fragments import Fragments
from .links import neighbours

_PART_BYTES = 4 << 20


def write_chains(
    team: Team,
    path: PathLike,
    chains: Fragments,
    format: str,
    *,
    counts: bool = True,
    links: bool = False,
    min_length: int = 0,
) -> dict[str, Any]:
    """Collective: sort, number and write chains as "fasta", "gfa" or "lines". Returns their statistics."""
    if min_length > chains.k:
        chains = chains.take(np.flatnonzero(chains.letters.lengths >= min_length))
    chains = sort_chains(team, chains, longest_first=format != "lines")
    first, lengths = int(team.starts(len(chains))[team.rank]), chains.letters.lengths
    numbers, nothing = first + np.arange(len(chains)), text.choice(np.zeros(len(chains)), b"")
    gap, means = b"\t" if format == "gfa" else b" ", text.one_decimal(chains.mean_counts)
    tags: list[text.Column] = [gap, b"LN:i:", lengths]
    if counts:
        tags += [gap, b"KC:i:", chains.depths["sum"], gap, b"km:f:", means]
    if format == "gfa":
        tags += [b"\tDP:f:", means]
    tags.append(text.choice(chains.cyclic, b"", gap + b"TP:Z:circular"))
    edges = _links(team, chains, first, format) if links else nothing
    if format == "gfa":
        before, after = text.join(b"S\t", numbers, b"\t"), text.join(*tags, b"\n", edges)
    else:
        before = text.join(b">", numbers, *tags, edges, b"\n") if format == "fasta" else nothing
        after = text.join(nothing, b"\n")
    title = b"H\tVN:Z:1.0\n" if format == "gfa" and team.rank == 0 else b""
    offsets = before.offsets + chains.letters.offsets + after.offsets

    def parts() -> Iterator[bytes | Array]:
        yield title
        for run in slices_by_size(offsets, _PART_BYTES):
            yield text.join(before.part(run), chains.letters.part(run), after.part(run)).data

    write_in_order(team, path, parts(), len(title) + int(offsets[-1]))
    return _statistics(team, lengths, chains.cyclic)


def _links(team: Team, chains: Fragments, first: int, format: str) -> Ragged:
    """For each chain, the text of its links: those of its + strand first, each in the order of the bases."""
    ends, mirrored = (column.reshape(-1, 2, 4)[:, ::-1] for column in neighbours(team, chains, first))
    chain, strand, base, again = np.nonzero(np.stack([ends >= 0, (ends >= 0) & mirrored], axis=-1))
    entered = ends[chain, strand, base] + again  # a palindrome is entered on both its strands
    own, other = text.choice(strand, b"+", b"-"), text.choice(entered & 1, b"+", b"-")
    if format == "gfa":
        overlap = b"\t%dM\n" % (chains.k - 1)
        links = text.join(b"L\t", chain + first, b"\t", own, b"\t", entered >> 1, b"\t", other, overlap)
    else:
        links = text.join(b" L:", own, b":", entered >> 1, b":", other)
    return Ragged(links.data, links.offsets[offsets_of(np.bincount(chain, minlength=len(chains)))])


def _statistics(team: Team, lengths: Array, cyclic: Array) -> dict[str, Any]:
    count, bases, cycles = team.sums(len(lengths), lengths.sum(), np.count_nonzero(cyclic))
    ascending = np.sort(lengths)
    below = offsets_of(ascending)
    longest = max(team.allgather(int(lengths.max(initial=0))))
    n50, too_long = 0, longest + 1
    while too_long - n50 > 1:  # N50 is the greatest length at which half the bases are in chains that long
        trials = np.linspace(n50, too_long, 9).astype(np.int64)[1:-1]
        enough = 2 * np.array(team.sums(*below[-1] - below[ascending.searchsorted(trials)])) >= bases
        n50, too_long = int(trials[enough].max(initial=n50)), int(trials[~enough].min(initial=too_long))
    return {"sequences": count, "cycles": cycles, "total_length": bases, "longest": longest, "n50": n50}
