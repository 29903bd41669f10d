"""contigo and its peers in turn on the same two cores: `peers.py FOLDER [ROUNDS] [GROUP...]`."""

import json
import subprocess
import sys
from pathlib import Path
from statistics import median
from typing import Any

import inputs
import numpy as np
from measure import CONTIGO, OVER_TCP, Command, Work, mpiexec, print_table, use_two_cores

BACKENDS = ["walk", "doubling", "mep", "paragraph", "sort"]
GROUPS = ["main", "backends", "inputs", "others", "genomes", "tenfold"]
_EXTENSIONS = {"count": "parquet", "partition": "tsv"}
_COMPLEMENT = bytes.maketrans(b"ACGT", b"TGCA")


def plan(folder: Path, groups: list[str]) -> dict[str, Work]:
    works: dict[str, Work] = {}
    reads = inputs.e_coli(folder)

    def ours(name: str, command: str, files: list[Path], *options: str, launcher: Command | None = None) -> None:
        output = f"{name}.{_EXTENSIONS.get(command, 'fa')}"
        arguments: Command = ["--min-count", "3", *options, "-o", output, "--report", f"{name}.json"]
        works[name] = Work([CONTIGO, command, *files, *arguments], launcher or mpiexec(2))

    def bcalm(name: str, files: list[Path], least: str) -> None:
        (folder / f"{name}.txt").write_text("".join(f"{path}\n" for path in files))
        options = ["-kmer-size", "31", "-abundance-min", least, "-nb-cores", "2"]
        works[name] = Work(["bcalm", "-in", f"{name}.txt", *options, "-out", name])

    ours("contigs", "contigs", reads)
    if "main" in groups:
        bcalm("bcalm", reads, "3")
        ours("unitigs", "unitigs", reads)
        ours("clean", "unitigs", reads, "--clean")
        works["kmc"] = Work(["kmc", "-k31", "-ci3", "-cs1000000", "-m2", "-t2", "@bcalm.txt", "kmc", "."])
        ours("count", "count", reads)
    if "inputs" in groups:
        ours("gzip", "contigs", inputs.compressed(folder))
        ours("k63", "contigs", reads, "-k", "63")
        ours("one-rank", "contigs", reads, launcher=mpiexec(1))
        ours("skewed", "contigs", inputs.skewed(folder))
    if "others" in groups:
        ours("paper", "contigs", reads, "--placement", "hash", "--no-local-merge")
        ours("bloom", "contigs", reads, "--counter", "bloom")
        ours("partition", "partition", reads, "--min-count", "1")
    for backend in BACKENDS if "backends" in groups else ():
        ours(backend, "contigs", reads, "--backend", backend)
        ours(f"{backend}-tcp", "contigs", reads, "--backend", backend, launcher=[*OVER_TCP, *mpiexec(2)])
    if "genomes" in groups:
        bcalm("bcalm-genomes", inputs.genomes(folder), "1")
        ours("genomes", "unitigs", inputs.genomes(folder), "--min-count", "1")
    if "tenfold" in groups:
        ours("tenfold", "contigs", inputs.tenfold(folder))
        ours("tenfold-2G", "contigs", inputs.tenfold(folder), "--max-memory", "2G", "--tmp-dir", ".")
    return works


def graph_of(path: Path) -> tuple[list[Any], list[Any]]:
    """Unitigs with their KC, and links, in a form that ignores strand, numbering and where a cycle is cut."""
    lines = path.read_bytes().splitlines()
    records = {
        header.split()[0][1:]: (header.split(), text) for header, text in zip(lines[::2], lines[1::2], strict=True)
    }
    nodes = []
    links = []

    def strand(number: bytes, sign: bytes) -> bytes:
        return records[number][1] if sign == b"+" else records[number][1].translate(_COMPLEMENT)[::-1]

    for number, (fields, text) in records.items():
        own = [field.split(b":")[1:] for field in fields if field.startswith(b"L:")]
        both = strand(number, b"+"), strand(number, b"-")
        if text[:30] == text[-30:] and all(other == number and a == b for a, other, b in own):
            both = tuple(side[at : at + 31] for side in both for at in range(len(text) - 30))
        else:
            links += [(strand(number, a)[-31:], strand(other, b)[:31]) for a, other, b in own]
        nodes.append((min(both), len(text), next(field for field in fields if field.startswith(b"KC:"))))
    return sorted(nodes), sorted(links)


def check_answers(folder: Path, works: dict[str, Work]) -> None:
    def agree(same: bool, ours: str, theirs: str) -> None:
        if not same:
            raise SystemExit(f"the answers of {ours} and {theirs} differ")
        print(f"{ours} agrees with {theirs}", file=sys.stderr)

    for ours, theirs in (("unitigs", "bcalm"), ("genomes", "bcalm-genomes")):
        if ours in works:
            agree(graph_of(folder / f"{ours}.fa") == graph_of(folder / f"{theirs}.unitigs.fa"), ours, theirs)
    if "count" in works:
        subprocess.run(
            ["kmc_tools", "transform", "kmc", "dump", "-s", "kmc.tsv"], cwd=folder, check=True, capture_output=True
        )
        ours_sorted = subprocess.check_output([CONTIGO, "count", "count.parquet", "--quiet", "-o", "-"], cwd=folder)
        agree(ours_sorted == (folder / "kmc.tsv").read_bytes(), "count", "kmc")
    twins = dict.fromkeys(
        ["gzip", "one-rank", "paper", "bloom", *BACKENDS, *(f"{name}-tcp" for name in BACKENDS)], "contigs"
    )
    for name, twin in (twins | {"tenfold-2G": "tenfold"}).items():
        if name in works:
            agree((folder / f"{name}.fa").read_bytes() == (folder / f"{twin}.fa").read_bytes(), name, twin)


def ratios(works: dict[str, Work], reports: dict[str, list[Any]]) -> list[list[str]]:
    rows = []

    def ratio(label: str, above: str, below: str, quantity: str = "seconds") -> None:
        if above in works and below in works:
            rows.append([label, f"{getattr(works[above], quantity) / getattr(works[below], quantity):.2f}"])

    ratio("BCALM2's time over `contigs`", "bcalm", "contigs")
    ratio("BCALM2's time over `unitigs`", "bcalm", "unitigs")
    ratio("KMC's time over `count` to Parquet", "kmc", "count")
    ratio("BCALM2's time over `unitigs`, whole genomes", "bcalm-genomes", "genomes")
    ratio("Memory of `contigs` over BCALM2's", "contigs", "bcalm", "memory")
    ratio("Time with `--clean` over without", "clean", "unitigs")
    ratio("Time on gzip over plain input", "gzip", "contigs")
    ratio("Time at k = 63 over k = 31", "k63", "contigs")
    ratio("Time with a fifth of the reads tandem repeats, over without", "skewed", "contigs")
    if "skewed" in works:
        load = reports["skewed"][0]["stages"]["scan"]["imbalance"]["super-k-mer bytes"]
        rows.append(["Then the busiest rank's load over the mean", f"{load:.2f}"])
        one, two = (median(report["seconds"] for report in reports[name]) for name in ("one-rank", "contigs"))
        rows.append(["Time on one rank over two, start-up left out", f"{one / two:.2f}"])
    ratio("Time on ten times the input", "tenfold", "contigs")
    ratio("Memory on ten times the input", "tenfold", "contigs", "memory")
    ratio("Time there with `--max-memory 2G` over without", "tenfold-2G", "tenfold")
    if "tenfold" in works:
        rows.append(["Its greatest memory over 2G", f"{max(works['tenfold-2G'].peaks) / 2**31:.2f}"])
    if "walk" in works:
        near, far = (
            sorted((name + end for name in BACKENDS), key=lambda name: works[name].seconds) for end in ("", "-tcp")
        )
        ratio(f"Time with the slowest backend (`{near[-1]}`) over the fastest (`{near[0]}`)", near[-1], near[0])
        ratio("Time over TCP over one node, each with its fastest backend", far[0], near[0])
    return rows


def plot(works: dict[str, Work], path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    names = {
        "contigs": "contigo contigs",
        "unitigs": "contigo unitigs",
        "bcalm": "BCALM2",
        "count": "contigo count",
        "kmc": "KMC",
    }
    figure = Figure(figsize=(8, 2.2), layout="constrained")
    for axes, quantity, unit in zip(figure.subplots(1, 2, sharey=True), ("seconds", "memory"), (1, 1e6), strict=True):
        values = np.array([getattr(works[name], quantity) for name in names]) / unit
        colours = ["#1f6fb4" if "contigo" in label else "#aaaaaa" for label in names.values()]
        axes.bar_label(
            axes.barh(list(names.values()), values, color=colours), fmt="%.1f" if unit == 1 else "%.0f", padding=3
        )
        axes.set(xlabel="seconds" if unit == 1 else "peak memory, MB", xlim=(0, 1.15 * values.max()), ylim=(4.5, -0.5))
        axes.spines[["top", "right"]].set_visible(False)
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(path, metadata={"Date": None})


def main() -> None:
    folder = Path(sys.argv[1]).resolve()
    rounds = int(sys.argv[2]) if len(sys.argv) > 2 else 3
    folder.mkdir(parents=True, exist_ok=True)
    use_two_cores()
    works = plan(folder, sys.argv[3:] or GROUPS)
    reports: dict[str, list[Any]] = {name: [] for name, work in works.items() if work.launcher}
    for number in range(rounds):
        for name, work in works.items():
            work.run(folder)
            print(f"round {number + 1}: {name} {work.times[-1]:.2f} s", file=sys.stderr)
            if name in reports:
                reports[name].append(json.loads((folder / f"{name}.json").read_text()))
    check_answers(folder, works)
    rows = [
        [name, f"{w.seconds:.2f}", f"{min(w.times):.2f} to {max(w.times):.2f}", f"{w.memory / 1e6:,.0f}"]
        for name, w in works.items()
    ]
    print_table(["Run", "Seconds", "Range", "MB"], rows)
    print_table(["Ratio", "Measured"], ratios(works, reports))
    stages = reports["contigs"][0]["stages"]
    print_table(
        list(stages), [[f"{median(r['stages'][name]['seconds'] for r in reports['contigs']):.2f}" for name in stages]]
    )
    if "bcalm" in works:
        plot(works, folder / "speed.svg")


if __name__ == "__main__":
    main()
