"""`contigo replay`: from the trace of a small run, a page that shows the walk step by step."""

import json
import os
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
from ..backends.lists import rank_locally
from ..chains.compaction import REPLAY_NODES

_LARGEST_TRACE = 1 << 28


def replay(trace: PathLike, output: PathLike) -> None:
    with Team() as team:
        check_outputs(team, [output], [trace])
        write_from_first(team, output, "" if team.rank else _page(os.fspath(trace)))


def _page(path: str) -> str:
    text = streams.head_of(Source(path, Access.STREAM).text(1 << 20), _LARGEST_TRACE)
    try:
        trace = json.loads(text)
        if trace["contigo_trace_version"] > TRACE_VERSION:
            raise InputError(f"{path}: it has format version {trace['contigo_trace_version']}: upgrade contigo")
        walk = _first_walk(path, trace["traceEvents"])
    except (ValueError, KeyError, TypeError, IndexError) as error:
        raise InputError(f"{path}: this is not a whole trace from contigo's --trace ({error})") from error
    data = json.dumps(walk, separators=(",", ":")).replace("<", "\\u003c")
    return files(__package__).joinpath("replay.html").read_text("utf-8").replace("/*WALK*/null", data)


def _first_walk(path: str, events: list[dict[str, Any]]) -> dict[str, Any]:
    """The nodes, chain by chain, and what each walker did, in the order of the clock."""
    graphs: dict[int, list[dict[str, Any]]] = {}
    steps = []
    for event in sorted((event for event in events if event.get("cat") == "walk"), key=lambda event: event["ts"]):
        rank, details = event["pid"], event["args"]
        if event["name"] == "graph":
            graphs.setdefault(rank, []).append(details)
        elif len(graphs.get(rank, [])) == 1:
            steps += [
                [event["name"], rank, *pair, event["ts"]] for pair in zip(details["by"], details["on"], strict=True)
            ]
    if not steps or any(event["args"]["dropped_events"] for event in events if event["ph"] == "M"):
        raise InputError(
            f"{path}: it holds no whole walk: trace the walk backend, with --no-local-merge, "
            f"on a graph of at most {REPLAY_NODES:,} k-mers"
        )
    parts = [(rank, graphs[rank][0]) for rank in sorted(graphs)]
    nodes = [{"rank": rank, "letters": letters} for rank, part in parts for letters in part["letters"]]
    links = np.array([pair for _, part in parts for pair in part["links"]], np.int64)
    if links.shape != (len(nodes), 2) or links.max() >= links.size:
        raise ValueError("its graph is damaged")
    ranking = rank_locally(links, np.ones(len(nodes), np.int64))
    chains: dict[int, dict[str, Any]] = {}
    for node in np.argsort(ranking.offsets, kind="stable").tolist():
        chain = chains.setdefault(ranking.labels[node], {"nodes": [], "cyclic": bool(ranking.cyclic[node])})
        chain["nodes"].append(node)
        nodes[node]["flipped"] = bool(ranking.flipped[node])
    return {"nodes": nodes, "chains": sorted(chains.values(), key=lambda chain: -len(chain["nodes"])), "steps": steps}
