"""A cost model from counted operations and measured latencies: `model.py FOLDER`, after peers.py.

For one stage on p ranks, each rank spends

    work * items / p                                 computing
  + call * (bytes / frame(p) + waves * (p - 1))      on puts and gets; a wave is one message to every other rank
  + atomic * atomics + byte * bytes
  + call * collectives * log2(p)

`work` comes from the run on two ranks of one node. Bytes and atomics for each item, waves and collectives are
counted: on 2 ranks for the checks, and on 32 for the projection.
"""

import json
import math
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import inputs
from measure import CONTIGO, OVER_TCP, Command, mpiexec, print_table, use_two_cores
from peers import BACKENDS

from contigo.dht.tuning import Tuning

RANKS = (2, 4, 8, 16, 32)
STAGES = ("scan", "count", "merge", "table", "spell", "write")
HUMAN_OVER_E_COLI = 3_000_000_000 / 4_639_675
CALLS_PER_FRAME = 3  # the put, and the receiver's look at the mark and its release of the frame


@dataclass(frozen=True)
class Network:
    call: float
    atomic: float
    byte: float

    @classmethod
    def measured(cls, prefix: Command) -> "Network":
        text = subprocess.check_output([*prefix, *mpiexec(2), CONTIGO, "doctor"], text=True)
        times = {name.strip(): float(time) / 1e6 for name, time in re.findall(r"(.+?) +([\d.]+) microseconds", text)}
        return cls(times["fetch-and-add"], times["256 to a flush, each"], times["put or get, 1 MB"] / 2**20)


@dataclass(frozen=True)
class Counted:
    """A stage's traffic on E. coli 50x. Bytes and atomics are totals, as if every target were remote."""

    bytes: float
    atomics: float
    waves: float
    collectives: float
    calls: int  # for each put or get

    @classmethod
    def of(cls, stage: dict[str, Any], ranks: int, calls: int) -> "Counted":
        done, size, remote = stage["operations"], sum(stage["bytes"].values()), 1 - 1 / ranks
        waves = max(0, done.get("put", 0) + done.get("get", 0) - size / Tuning().stack_shape(ranks)[0])
        atomics = sum(done.get(kind, 0) for kind in ("compare_swap", "swap", "load"))
        return cls(
            size / remote, atomics / remote, waves / ranks / (ranks - 1), done.get("collective", 0) / ranks, calls
        )

    def seconds(self, network: Network, ranks: int, scale: float) -> float:
        share = scale * (1 - 1 / ranks) / ranks
        messages = self.bytes * share / Tuning().stack_shape(ranks)[0] + self.waves * (ranks - 1)
        calls = self.calls * messages + self.collectives * math.log2(ranks)
        return network.call * calls + share * (network.atomic * self.atomics + network.byte * self.bytes)


def parts_of(folder: Path, name: str) -> dict[str, Any]:
    """The shared stages, and each backend's traversal, from the reports `name` with each backend put in."""
    reports = {backend: json.loads((folder / f"{name.format(backend)}.json").read_text()) for backend in BACKENDS}
    shared = {
        stage: sorted((r["stages"][stage] for r in reports.values()), key=lambda s: s["seconds"])[2] for stage in STAGES
    }
    return shared | {backend: report["stages"]["traverse"] for backend, report in reports.items()}


def count_traffic(folder: Path) -> dict[int, dict[str, Counted]]:
    counted = {}
    for ranks in RANKS:
        for backend in BACKENDS:
            options = ["--min-count", "3", "--backend", backend, "--quiet", "--report", f"counted-{backend}.json"]
            command = [*mpiexec(ranks), CONTIGO, "contigs", *inputs.e_coli(folder), *options, "-o", "counted.fa"]
            subprocess.run(command, cwd=folder, check=True)
            if (folder / "counted.fa").read_bytes() != (folder / "contigs.fa").read_bytes():
                raise SystemExit(f"{backend} on {ranks} ranks gave other contigs")
        parts = parts_of(folder, "counted-{}").items()
        counted[ranks] = {
            n: Counted.of(stage, ranks, 1 if n in ("table", "walk") else CALLS_PER_FRAME) for n, stage in parts
        }
    return counted


def main() -> None:
    folder = Path(sys.argv[1]).resolve()
    if not (folder / "tenfold.json").exists() or not (folder / "sort-tcp.json").exists():
        return print("The cost model needs the groups `backends` and `tenfold` of peers.py.")
    use_two_cores()
    near, far, counted = Network.measured([]), Network.measured(OVER_TCP), count_traffic(folder)
    rows = [
        [name, *(f"{value:.2f}" for value in (n.call * 1e6, n.atomic * 1e6, n.byte * 1e9))]
        for name, n in (("one node", near), ("TCP", far))
    ]
    print_table(["Network", "A call, µs", "An atomic in a batch, µs", "A byte, ns"], rows)
    rows = [
        [name, *(f"{counted[p][name].bytes / 1e6:.0f} MB, {counted[p][name].waves:.0f}" for p in RANKS)]
        for name in counted[2]
    ]
    print_table(["Bytes and waves", *(f"{ranks} ranks" for ranks in RANKS)], rows)

    measured = parts_of(folder, "{}")
    work = {name: 2 * max(0, measured[name]["seconds"] - cost.seconds(near, 2, 1)) for name, cost in counted[2].items()}

    def predict(name: str, network: Network, ranks: int, scale: float) -> float:
        fragments = 1 if name in ("scan", "count", "merge", "write") else 2 * (1 - 1 / ranks)  # fewer merge locally
        return work[name] * fragments * scale / ranks + counted[min(ranks, 32)][name].seconds(network, ranks, scale)

    over_tcp, tenfold = parts_of(folder, "{}-tcp"), json.loads((folder / "tenfold.json").read_text())["stages"]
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
