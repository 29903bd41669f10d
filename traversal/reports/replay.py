"""`contigo replay`: from the trace of a small run, a page that shows the walk step by step."""

import json
import os
from collections import Counter
from importlib.resources import files
from typing import Any

import numpy as np

from ...dht.rma.team import Team
from ...dht.rma.trace import TRACE_VERSION
from ...dht.store.files import check_outputs, write_from_first
from ...dht.store.paths import PathLike
from ...errors import InputError
from ...kmer.reads import streams
from ...kmer.reads.sources import Access, Source
from ..backends.lists import Ranking, rank_locally
from ..chains.compaction import REPLAY_NODES

_LARGEST_TRACE = 1 << 28  # bytes: four times what a run records by default, and still safe to parse whole
_READ_BYTES = 1 << 20

Event = dict[str, Any]


def replay(trace: PathLike, output: PathLike) -> None:
    with Team() as team:
        check_outputs(team, [output], [trace])
        write_from_first(team, output, "" if team.rank else _page(os.fspath(trace)))


def _page(path: str) -> str:
    text = streams.head_of(Source(path, Access.STREAM).text(_READ_BYTES), _LARGEST_TRACE)
    try:
        trace = json.loads(text)
        if trace["contigo_trace_version"] > TRACE_VERSION:
            raise InputError(f"{path}: it has format version {trace['contigo_trace_version']}: upgrade contigo")
        walk = _first_walk(path, trace["traceEvents"])
    except (ValueError, KeyError, TypeError, IndexError) as error:
        raise InputError(f"{path}: this is not a whole trace from contigo's --trace ({error})") from error
    data = json.dumps(walk, separators=(",", ":")).replace("<", "\\u003c")
    return files(__package__).joinpath("replay.html").read_text("utf-8").replace("/*WALK*/null", data)


def _first_walk(path: str, events: list[Event]) -> dict[str, Any]:
    """The nodes, chain by chain, and what each walker did, in the order of the clock."""
    graphs, steps = _graphs_and_steps(events)
    is_cut_short = any(event["args"]["dropped_events"] for event in events if event["ph"] == "M")
    if not steps or is_cut_short:
        raise InputError(
            f"{path}: it holds no whole walk: trace the backend walk or walk:table, with --no-local-merge, "
            f"on a graph of at most {REPLAY_NODES:,} k-mers"
        )
    ranks = sorted(graphs)
    nodes = [{"rank": rank, "letters": letters} for rank in ranks for letters in graphs[rank]["letters"]]
    ranking = _ranking([graphs[rank] for rank in ranks], len(nodes))
    for node, flipped in zip(nodes, ranking.flipped.tolist(), strict=True):
        node["flipped"] = flipped
    return {"nodes": nodes, "chains": _chains(ranking), "steps": steps}


def _graphs_and_steps(events: list[Event]) -> tuple[dict[int, dict[str, Any]], list[list[Any]]]:
    """Each rank's part of the first graph; and for each step on that graph, its kind, rank, by, on and time."""
    graphs: dict[int, dict[str, Any]] = {}
    graphs_begun: Counter[int] = Counter()  # cleaning walks again, on other graphs
    steps = []
    walk_events = [event for event in events if event.get("cat") == "walk"]
    for event in sorted(walk_events, key=lambda event: event["ts"]):
        kind = event["name"]
        rank = event["pid"]
        details = event["args"]
        if kind == "graph":
            graphs_begun[rank] += 1
            graphs.setdefault(rank, details)
        elif graphs_begun[rank] == 1 and kind == "ranking":
            graphs[rank] |= details
        elif graphs_begun[rank] == 1:
            for by, on in zip(details["by"], details["on"], strict=True):
                steps.append([kind, rank, by, on, event["ts"]])
    return graphs, steps


def _ranking(parts: list[dict[str, Any]], count: int) -> Ranking:
    """`walk:table` records its result. The other walks record the links that they are given."""
    if "ranking" in parts[0]:
        rows = np.array([row for part in parts for row in part["ranking"]], np.int64)
        labels, offsets, flipped, cyclic = rows.reshape(count, -1).T
        return Ranking(labels, offsets, flipped != 0, cyclic != 0)
    links = np.array([pair for part in parts for pair in part["links"]], np.int64)
    if links.shape != (count, 2) or links.max() >= links.size:
        raise ValueError("its graph is damaged")
    return rank_locally(links, np.ones(count, np.int64))


def _chains(ranking: Ranking) -> list[dict[str, Any]]:
    """Each chain's nodes in order, the longest chain first."""
    chains: dict[int, dict[str, Any]] = {}
    for node in np.argsort(ranking.offsets, kind="stable").tolist():
        chain = chains.setdefault(ranking.labels[node], {"nodes": [], "cyclic": bool(ranking.cyclic[node])})
        chain["nodes"].append(node)
    return sorted(chains.values(), key=lambda chain: -len(chain["nodes"]))
