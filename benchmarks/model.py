"""A cost model from counted operations and measured latencies: `model.py FOLDER`, after peers.py.

For one stage on p ranks, each rank spends

    work * items / p                                 computing
  + 3 * call * (put bytes / frame + put waves * (peers - 1))
  + call * get waves * (p - 1)                       but no more gets than items fetched
  + atomic * atomics + byte * bytes + call * collectives * log2(p)

A wave is one message to each of a rank's peers: all ranks, or about sqrt(p) where an exchange takes two hops. `work`
comes from the run on two ranks of one node. The rest is counted: on 2 ranks for the checks, and on 32 in two hops for
the projection.
"""

import json
import math
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import inputs
from measure import CONTIGO, OVER_TCP, Command, mpiexec, print_table, use_two_cores
from peers import BACKENDS

from contigo.dht.local.tuning import Tuning

SETTINGS = [*((ranks, Tuning()) for ranks in (2, 4, 8, 16, 32)), (32, Tuning(direct_ranks=16))]
STAGES = ("scan", "count", "merge", "table", "spell", "write")
HUMAN_OVER_E_COLI = 3_000_000_000 / 4_639_675
CALLS_PER_FRAME = 3  # the put, and the receiver's look at the mark and its release of the frame
SMALLEST_ITEM = 16  # bytes that an indexed get fetches from one place


@dataclass(frozen=True)
class Network:
    call: float
    atomic: float
    byte: float

    @classmethod
    def measured(cls, prefix: Command) -> "Network":
        text = subprocess.check_output([*prefix, *mpiexec(2), CONTIGO, "doctor"], text=True)
        times = {name.strip(): float(time) / 1e6 for name, time in re.findall(r"(.+?) +([\d.]+) microseconds", text)}
        return cls(times["fetch-and-add"], times["256 at once, each"], times["put or get, 1 MB"] / 2**20)


@dataclass(frozen=True)
class Counted:
    """A stage's traffic on E. coli 50x. Bytes and atomics are totals, as if every target were remote."""

    put_bytes: float
    get_bytes: float
    put_waves: float
    get_waves: float
    atomics: float
    collectives: float
    one_hop: bool  # the scan's stores always go straight to their owners

    @classmethod
    def of(cls, name: str, stage: dict[str, Any], ranks: int, tuning: Tuning) -> "Counted":
        done = stage["operations"]
        remote = 1 - 1 / ranks
        put, got = (stage["bytes"].get(kind, 0) for kind in ("put", "get"))
        peers = ranks if name == "scan" else tuning.peers(ranks)
        put_waves = max(0, done.get("put", 0) - put / tuning.stack_shape(peers)[0]) / ranks / (peers - 1)
        get_waves = max(0, done.get("get", 0) - got / tuning.segment_bytes) / ranks / (ranks - 1)
        atomics = sum(done.get(kind, 0) for kind in ("compare_swap", "swap", "load"))
        collectives = done.get("collective", 0) / ranks
        return cls(put / remote, got / remote, put_waves, get_waves, atomics / remote, collectives, name == "scan")

    def __str__(self) -> str:
        return f"{(self.put_bytes + self.get_bytes) / 1e6:.0f} MB, {self.put_waves + self.get_waves:.0f}"

    def seconds(self, network: Network, ranks: int, scale: float) -> float:
        share = scale * (1 - 1 / ranks) / ranks
        peers = ranks if self.one_hop else Tuning().peers(ranks)
        frames = self.put_bytes * share / Tuning().stack_shape(peers)[0] + self.put_waves * (peers - 1)
        gets = min(self.get_waves * (ranks - 1), self.get_bytes * share / SMALLEST_ITEM)
        calls = CALLS_PER_FRAME * frames + gets + self.collectives * math.log2(ranks)
        size = self.put_bytes + self.get_bytes
        return network.call * calls + share * (network.atomic * self.atomics + network.byte * size)


def parts_of(folder: Path, name: str) -> dict[str, Any]:
    """The shared stages, and each backend's traversal, from the reports `name` with each backend put in."""
    reports = {backend: json.loads((folder / f"{name.format(backend)}.json").read_text()) for backend in BACKENDS}
    shared = {
        stage: sorted((r["stages"][stage] for r in reports.values()), key=lambda s: s["seconds"])[2] for stage in STAGES
    }
    return shared | {backend: report["stages"]["traverse"] for backend, report in reports.items()}


def count_traffic(folder: Path, ranks: int, tuning: Tuning) -> dict[str, Counted]:
    environment = {**os.environ, "CONTIGO_TUNING": f"direct_ranks={tuning.direct_ranks}"}
    for backend in BACKENDS:
        options = ["--min-count", "3", "--backend", backend, "--quiet", "--report", f"counted-{backend}.json"]
        command = [*mpiexec(ranks), CONTIGO, "contigs", *inputs.e_coli(folder), *options, "-o", "counted.fa"]
        subprocess.run(command, cwd=folder, env=environment, check=True)
        if (folder / "counted.fa").read_bytes() != (folder / "contigs.fa").read_bytes():
            raise SystemExit(f"{backend} on {ranks} ranks gave other contigs")
    return {name: Counted.of(name, stage, ranks, tuning) for name, stage in parts_of(folder, "counted-{}").items()}


def main() -> None:
    folder = Path(sys.argv[1]).resolve()
    if not (folder / "tenfold.json").exists() or not (folder / "sort-tcp.json").exists():
        return print("The cost model needs the groups `backends` and `tenfold` of peers.py.")
    use_two_cores()
    near = Network.measured([])
    far = Network.measured(OVER_TCP)
    counted = [count_traffic(folder, *setting) for setting in SETTINGS]
    rows = [
        [name, *(f"{value:.2f}" for value in (n.call * 1e6, n.atomic * 1e6, n.byte * 1e9))]
        for name, n in (("one node", near), ("TCP", far))
    ]
    print_table(["Network", "A call, µs", "An atomic in a batch, µs", "A byte, ns"], rows)
    titles = [f"{ranks} ranks" if tuning.peers(ranks) == ranks else f"{ranks}, two hops" for ranks, tuning in SETTINGS]
    print_table(["Bytes and waves", *titles], [[name, *(str(run[name]) for run in counted)] for name in counted[0]])

    measured = parts_of(folder, "{}")
    work = {name: 2 * max(0, measured[name]["seconds"] - cost.seconds(near, 2, 1)) for name, cost in counted[0].items()}

    def predict(name: str, network: Network, ranks: int, scale: float) -> float:
        fragments = 1 if name in ("scan", "count", "merge", "write") else 2 * (1 - 1 / ranks)  # fewer merge locally
        traffic = counted[0 if ranks == 2 else -1][name]
        return work[name] * fragments * scale / ranks + traffic.seconds(network, ranks, scale)

    over_tcp = parts_of(folder, "{}-tcp")
    tenfold = json.loads((folder / "tenfold.json").read_text())["stages"]
    tenfold["walk"] = tenfold["traverse"]
    rows = [
        [
            name,
            f"{predict(name, far, 2, 1):.2f} / {over_tcp[name]['seconds']:.2f}",
            f"{predict(name, near, 2, 10):.1f} / {tenfold[name]['seconds']:.1f}" if name in tenfold else "",
            *(
                f"{predict(name, network, ranks, HUMAN_OVER_E_COLI):.1f}"
                for ranks in (960, 15_360)
                for network in (near, far)
            ),
        ]
        for name in work
    ]
    checks = ["Seconds", "TCP: model / measured", "Tenfold: model / measured"]
    print_table([*checks, "Human, 960, fast", "960, TCP", "15,360, fast", "15,360, TCP"], rows)


if __name__ == "__main__":
    main()
