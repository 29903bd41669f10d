"""`contigo compare`: every backend on one graph, with what each run cost."""

import hashlib
import os
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from ...dht.local.native import Array
from ...dht.local.routing import records
from ...dht.rma.exchange import exchange
from ...dht.rma.meter import Meter, Stage
from ...dht.rma.mpi import MPI
from ...dht.rma.numbering import Numbering
from ...dht.rma.sketches import hash_rows
from ...dht.rma.sort import sample_sort
from ...dht.rma.stacks import Stacks
from ...dht.rma.team import Team
from ...dht.run import memory
from ...dht.run.job import Job, Report, checking, imbalance, running, stage_totals
from ...dht.store.files import write_from_first
from ...dht.store.paths import PathLike, writing_file
from ...errors import ContigoError, UsageError
from ...kmer import kmers
from ...kmer.options import CountOptions, check_choice, check_range, checked_options
from ...kmer.tables.solids import Solids
from ..backends.components import MOST_VERTICES
from ..backends.lists import NO_LINK, Backend, Lists, Ranking
from ..backends.plain import from_heads, linked_lists
from ..backends.registry import TableWalk, name_of, resolve, resolve_for_lists
from ..backends.walk import walk_on
from ..chains.building import VOTES_NEEDED, Nodes, nodes_of
from ..chains.compaction import merge_locally, spell
from ..chains.fragments import Fragments
from ..chains.kmer_table import KmerTable
from ..chains.links import link

OPERATIONS = ("put", "get", "fetch_add", "compare_swap", "swap", "load", "flush", "collective")
_EVENTS = ("conflicts", "aborts", "attaches", "lookups")
_ON_LISTS = ("walk", "doubling", "mep:gather", "mep:ends", "paragraph", "sort:naive", "sort:active", "sort:balanced")
_ALL = ("walk", "walk:table", *_ON_LISTS[1:])

Run = dict[str, Any]
Traversal = Callable[[], Ranking]  # a backend with its input made, which is no part of its time
Digest = Callable[[Ranking], int]  # this rank's term of a sum that depends on the chains alone


class _Cost(NamedTuple):
    """One run, as one rank saw it."""

    stage: Stage
    active_nodes: list[int]  # by round
    traffic: list[int]  # bytes, by target
    memory_bytes: int
    digest: int


@dataclass(frozen=True, kw_only=True)
class CompareOptions(CountOptions):
    backends: Sequence[str | Backend] = _ALL
    placements: Sequence[str] = ("minimizer", "hash")
    local_merge: bool = True
    repeats: int = 3
    ranks: Sequence[int] = ()
    lists: int | None = None
    length: int | None = None
    format: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("backends", "placements", "ranks"):
            value = getattr(self, name)
            if isinstance(value, str) or not isinstance(value, Collection):
                raise UsageError(f"{name} must be a list, not {value!r}")
        for backend in self.backends:
            if self.lists is None:
                resolve(backend)
            else:
                resolve_for_lists(backend)
        for placement in self.placements:
            check_choice("placements", placement, "minimizer", "hash")
        check_choice("format", self.format, None, "ufx", "cs267")
        for name in ("repeats", "lists", "length"):
            check_range(name, getattr(self, name), 1)
        if int(self.lists or 0) * int(self.length or 0) > MOST_VERTICES:
            raise UsageError(f"--lists times --length must be at most {MOST_VERTICES}")
        if not self.backends or not self.placements:
            raise UsageError("name at least one backend and one placement")


def compare(
    inputs: PathLike | Sequence[PathLike], output: PathLike, *, comm: MPI.Intracomm | None = None, **options: Any
) -> Report:
    """Collective: write `results.parquet` and `report.html` to a directory. The report's results are the runs.

    With no inputs, give `lists` and `length`: that many synthetic lists, their nodes shuffled over the ranks.
    """
    with checking(comm):
        settings = _settings(inputs, options)
    paths = [os.path.join(output, name) for name in ("results.parquet", "report.html")]
    with running("compare", comm, settings, *paths) as job, _directory(job.team, output):
        team = job.team
        for count in settings.ranks:
            check_range("ranks", count, 1, team.size)
        runs = _on_graph(job, inputs, settings) if inputs else _on_synthetic_lists(job, settings)
        runs = team.from_first(lambda: runs)
        _check_same_chains(runs)
        job.results["runs"] = runs
        with team.meter.stage("write"):
            _write(team, paths, runs, _subject(inputs, settings, job))
    return job.report


def _settings(inputs: PathLike | Sequence[PathLike], options: dict[str, Any]) -> CompareOptions:
    defaults = {} if inputs else {"backends": _ON_LISTS}
    settings = checked_options("compare", CompareOptions, defaults | options)
    shape = [settings.lists, settings.length]
    is_complete = shape == [None, None] if inputs else None not in shape
    if not is_complete:
        raise UsageError("give either input files, or --lists and --length")
    return settings


def _check_same_chains(runs: list[Run]) -> None:
    name = "{backend} ({placement} placement, {ranks} ranks)".format_map
    for run in runs:
        if run["digest"] != runs[0]["digest"]:
            raise ContigoError(f"the chains of {name(runs[0])} and of {name(run)} differ")


@contextmanager
def _directory(team: Team, path: PathLike) -> Iterator[None]:
    def make() -> bool:
        is_new = not os.path.isdir(path)
        with writing_file(path):
            os.makedirs(path, exist_ok=True)
        return is_new

    made = team.from_first(make)
    try:
        with team.together():
            yield
    except BaseException:
        if made:
            with suppress(OSError):
                os.rmdir(path)
        raise


def _on_graph(job: Job, inputs: PathLike | Sequence[PathLike], settings: CompareOptions) -> list[Run]:
    solids = Solids(job, inputs, settings, VOTES_NEEDED["uu"], settings.format)
    with job.team.meter.stage("count"):
        nodes = Nodes.concatenate(solids.k, [part for part, _ in nodes_of(solids, "uu")])
    job.results |= solids.results()

    def measure(placement: str, rows: Array, team: Team) -> list[Run]:
        own = Nodes(rows["kmers"].copy(), rows["counts"].copy(), rows["masks"].copy())
        fragments = own.as_fragments(solids.k, merge=settings.local_merge, stranded=solids.stranded)
        if settings.local_merge:
            fragments = merge_locally(team, fragments)
        owners = partial(kmers.owners, k=solids.k, placement=placement, ranks=team.size)
        lists = link(team, fragments, owners)

        def prepare(backend: Backend) -> Traversal:
            if isinstance(backend, TableWalk):
                return partial(walk_on, KmerTable(team, fragments, owners), backend.walkers)
            return partial(backend, lists)

        def digest(ranking: Ranking) -> int:
            return _digest_of(spell(team, fragments, ranking, lists.linked()))

        return _runs(lists, placement, settings, prepare, digest)

    runs = []
    for count in settings.ranks or [job.team.size]:
        for placement in settings.placements:
            owners = kmers.owners(nodes.kmers, solids.k, placement, count)
            rows = exchange(job.team, records(**nodes._asdict()), owners)
            runs += _on_first_ranks(job.team, count, partial(measure, placement, rows))
    return runs


def _on_synthetic_lists(job: Job, settings: CompareOptions) -> list[Run]:
    def measure(team: Team) -> list[Run]:
        assert settings.lists and settings.length
        lists = shuffled_lists(team, settings.lists, settings.length)

        def digest(ranking: Ranking) -> int:
            heads, distances, cyclic = from_heads(lists, ranking)
            rows = np.column_stack([lists.nodes, heads, distances, cyclic])
            return int(hash_rows(rows.view(np.uint64)).sum())

        return _runs(lists, "random", settings, lambda backend: partial(backend, lists), digest)

    job.protect([])
    return [run for count in settings.ranks or [job.team.size] for run in _on_first_ranks(job.team, count, measure)]


def shuffled_lists(team: Team, count: int, length: int) -> Lists:
    """Collective: `count` lists of `length` nodes, numbered in a random order that no rank count changes."""
    numbers = Numbering.even(team, count * length)
    # Laid end to end, the lists have places 0, 1, 2... Sorting those by their hashes deals them to the nodes.
    in_order = numbers.nodes.view(np.uint64)[:, None]
    shuffled = sample_sort(team, np.column_stack([hash_rows(in_order), in_order]), 1, keep_sizes=True)
    places = shuffled[:, 1].astype(np.int64)

    own_places, their_nodes = numbers.send(np.column_stack([places, numbers.nodes]), places).T
    node_at = np.empty(len(numbers), np.int64)
    node_at[own_places - numbers.first] = their_nodes

    goes_on = (places + 1) % length > 0
    successors = np.full(len(places), NO_LINK)
    successors[goes_on] = numbers.fetch(node_at, places[goes_on] + 1)
    return linked_lists(numbers, successors, np.ones(len(places), np.int64))


def _on_first_ranks(team: Team, count: int, work: Callable[[Team], list[Run]]) -> list[Run]:
    """Collective: the first `count` ranks work as a team of their own, while the others sleep."""
    runs = []
    with team.meter.stage("compare"):
        team.barrier()
        comm = team.comm.Split(int(team.rank < count))
        try:
            if team.rank < count:
                with Team(MPI.Intracomm(comm)) as workers:
                    runs = work(workers)
            team.barrier()
        finally:
            comm.Free()
    return runs


def _runs(
    nodes: Numbering, placement: str, settings: CompareOptions, prepare: Callable[[Backend], Traversal], digest: Digest
) -> list[Run]:
    """Repeats take turns, so that a slow minute on the machine falls on all backends alike."""
    runs = []
    for repeat in range(settings.repeats):
        for backend in settings.backends:
            setting = {"ranks": nodes.team.size, "placement": placement, "backend": name_of(backend), "repeat": repeat}
            runs.append(setting | _measure(nodes, prepare(resolve(backend)), digest))
    return runs


def _measure(nodes: Numbering, traversal: Traversal, digest: Digest) -> Run:
    team = nodes.team
    Stacks.of(team)  # made once, outside the timing
    meter = Meter(team.size)
    team.meter = meter
    memory.forget_peak()
    before = memory.resident()
    team.barrier()
    with meter.stage("traverse") as stage:
        ranking = traversal()
    growth = max(0, memory.peak() - before)
    team.meter = Meter(team.size)  # what follows is no part of the run
    mine = _Cost(stage, meter.series.get("active nodes", []), meter.traffic.tolist(), growth, digest(ranking))
    return {"nodes": int(nodes.starts[-1]), **_summed(team.allgather(mine))}


def _summed(ranks: list[_Cost]) -> Run:
    totals = stage_totals([rank.stage for rank in ranks])
    series = [rank.active_nodes for rank in ranks]
    loads = [rank.stage.events["items sent"] + rank.stage.events["claims"] for rank in ranks]
    digest = sum(rank.digest for rank in ranks) % (1 << 64)
    return {
        "seconds": totals["seconds"],
        "rounds": max(map(len, series)),
        **{kind: totals["operations"].get(kind, 0) for kind in OPERATIONS},
        "bytes": sum(totals["bytes"].values()),
        **{event: totals["events"].get(event, 0) for event in _EVENTS},
        "imbalance": imbalance(loads),
        "memory_bytes": sum(rank.memory_bytes for rank in ranks),
        "active_nodes": [sum(counts) for counts in zip_longest(*series, fillvalue=0)],
        "traffic": [rank.traffic for rank in ranks],
        "digest": f"{digest:016x}",
    }


def _digest_of(chains: Fragments) -> int:
    counts = chains.depths["sum"].tolist()
    cyclic = chains.cyclic.tolist()
    total = 0
    for i in range(len(chains)):
        record = b"%b%d %d" % (chains.letters[i], counts[i], cyclic[i])
        total += int(hashlib.blake2b(record, digest_size=8).hexdigest(), 16)
    return total


def _subject(inputs: PathLike | Sequence[PathLike], settings: CompareOptions, job: Job) -> str:
    if not inputs:
        return f"{settings.lists:,} synthetic lists of {settings.length:,} nodes"
    names = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    merge = "with" if settings.local_merge else "without"
    return f"{', '.join(os.fspath(name) for name in names)}: k = {job.results['k']}, {merge} the local merge"


def _write(team: Team, paths: list[str], runs: list[Run], subject: str) -> None:
    import pyarrow as pa

    from ...dht.store.parquet import write_parquet
    from .compare_page import render

    subject = subject.encode(errors="replace").decode()  # a file name need not be UTF-8
    table = pa.Table.from_pylist(runs)
    page = render(runs, subject) if team.rank == 0 else ""
    row_groups = [(0, table)] if team.rank == 0 else []
    details = {"kind": "comparison", "subject": subject}
    write_parquet(team, paths[0], table.schema, row_groups, lambda: details)
    write_from_first(team, paths[1], page)
