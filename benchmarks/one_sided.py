"""HashMap's one-sided calls, each beside what it is measured against, on two ranks that both work at once.

    python benchmarks/one_sided.py FOLDER [ROUNDS]

It starts its own ranks: on one node, and then over TCP.
"""

import ctypes
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from measure import OVER_TCP, mpiexec, print_table, use_two_cores
from numpy.typing import NDArray

Array = NDArray[Any]
Pair = tuple[str, str, float, float]  # the work, what it is set against, and the cost of each in one round

KEYS = 5_000_000  # on each rank
MPI_KEYS = 1_000_000
SINGLE_CALLS = 100_000
HOT_KEYS = 10
SPARSE_BATCH = 1000


class Bench:
    """The measurements of one rank. Times are nanoseconds for each key, of the slower rank."""

    def __init__(self, folder: Path) -> None:
        from contigo.dht import HashMap
        from contigo.dht.rma.mpi import MPI

        self.mpi = MPI
        self.comm = MPI.COMM_WORLD
        self.table = lambda keys, **options: HashMap(self.comm, capacity=keys * self.comm.size, **options)
        self.random = np.random.default_rng(self.comm.rank)
        self.keys = self.random.integers(0, 2**64, KEYS, np.uint64)
        self.values = np.arange(KEYS)
        self.baseline = self._compile_baseline(folder)

    def timed(self, count: int, call: Callable[..., Any], *arguments: Any, **options: Any) -> float:
        self.comm.Barrier()
        began = time.perf_counter()
        call(*arguments, **options)
        return 1e9 * self.comm.allreduce(time.perf_counter() - began, self.mpi.MAX) / count

    def check(self, table: Any, count: int) -> None:
        values, found = table.find(self.keys[:count])
        if not found.all() or not np.array_equal(values, self.values[:count]):
            self.comm.Abort(1)

    def on_shared_memory(self) -> Iterator[Pair]:
        with self.table(KEYS) as table:
            inserting = self.timed(KEYS, table.insert, self.keys, self.values)
        shared_before = _shared_bytes()
        with self.table(KEYS) as table:
            yield "`put`", "`insert`", self.timed(KEYS, table.put, self.keys, self.values), inserting
            self.check(table, KEYS)
            self.comm.Barrier()
            used = self.comm.allreduce(_shared_bytes() - shared_before) / (KEYS * self.comm.size)
            yield "bytes for each key", "its key and value", used, 16
            yield from self.finds(table)
            yield from self.single_keys(table)
            yield from self.hot_keys(table, KEYS, "")

    def finds(self, table: Any) -> Iterator[Pair]:
        from contigo.dht.local.slots import Slots

        private = Slots.private(KEYS * self.comm.size, 1, 2)
        for keys in self.comm.allgather(self.keys):
            private.insert(np.column_stack([keys, self.values.view(np.uint64)]))
        asked = self.random.permutation(self.keys)
        ours = self.timed(KEYS, table.find, asked)
        yield "`find`", "a private table of that size", ours, self.timed(KEYS, private.find, asked[:, None])

    def single_keys(self, table: Any) -> Iterator[Pair]:
        keys = self.keys[:SINGLE_CALLS].tolist()
        window = self.mpi.Win.Allocate(8 * SINGLE_CALLS, 8, comm=self.comm)
        window.Lock_all()
        word = np.zeros(1, np.int64)
        other = (self.comm.rank + 1) % self.comm.size

        def bare() -> None:
            for _ in keys:
                window.Get(word, other)
                window.Flush(other)

        def read() -> None:
            for key in keys:
                table[key]

        def write() -> None:
            for key in keys:
                table[key] = 1

        for name, loop in (("`table[k]`", read), ("`table[k] = v`", write)):
            yield name, "a bare `Get` and `Flush`", self.timed(len(keys), loop), self.timed(len(keys), bare)
        window.Unlock_all()
        window.Free()

    def hot_keys(self, table: Any, count: int, where: str) -> Iterator[Pair]:
        hot = self.random.integers(0, HOT_KEYS, count, np.uint64)
        ours = self.timed(count, table.put, hot, 1, combine="add")
        spread = self.timed(count, table.put, self.keys[:count], 1, combine="add")
        if table.find(np.arange(HOT_KEYS))[0].sum() != count * self.comm.size:
            self.comm.Abort(1)
        yield f"adding to ten hot keys{where}", "adding to distinct keys", ours, spread

    def through_mpi(self, where: str, baseline_keys: int) -> Iterator[Pair]:
        one_by_one = self.one_by_one(baseline_keys)
        with self.table(MPI_KEYS, transport="mpi") as table:
            ours = self.timed(MPI_KEYS, table.put, self.keys[:MPI_KEYS], self.values[:MPI_KEYS])
            yield f"`put` of a million keys{where}", "one key at a time, in C", ours, one_by_one
            self.check(table, MPI_KEYS)

            def sparse() -> None:
                for start in range(0, 20 * SPARSE_BATCH, SPARSE_BATCH):
                    table.put(self.keys[start : start + SPARSE_BATCH], 0)

            yield f"`put` of a thousand{where}", "the same", self.timed(20 * SPARSE_BATCH, sparse), one_by_one
            yield from self.hot_keys(table, MPI_KEYS, where)

    def one_by_one(self, count: int) -> float:
        """Its table is as large as ours and stays almost empty, so nearly every key wins its first slot."""
        mpi = self.mpi
        slots = 2 * MPI_KEYS
        window = mpi.Win.Allocate(24 * slots, 1, comm=self.comm)
        np.asarray(window.tomemory())[:] = 0
        window.Lock_all()
        library = ctypes.CDLL(mpi.__file__)
        functions = ("MPI_Compare_and_swap", "MPI_Fetch_and_op", "MPI_Put", "MPI_Win_flush")
        addresses = [ctypes.cast(getattr(library, name), ctypes.c_void_p).value for name in functions]
        calls = np.array([*addresses, window.handle, mpi.INT64_T.handle, mpi.REPLACE.handle], np.uint64)
        arguments = [calls.ctypes.data, self.comm.size, slots, self.keys.ctypes.data, count]
        cost = self.timed(count, self.baseline.put_one_by_one, *map(ctypes.c_int64, arguments))
        window.Unlock_all()
        window.Free()
        return cost

    def _compile_baseline(self, folder: Path) -> ctypes.CDLL:
        library = folder.resolve() / "one_by_one.so"
        if self.comm.rank == 0:
            handle = "int" if self.mpi._sizeof(self.mpi.Win) == 4 else "uintptr_t"
            source = Path(__file__).with_name("one_by_one.c")
            subprocess.run(["cc", "-O3", "-shared", "-fPIC", f"-DHANDLE={handle}", source, "-o", library], check=True)
        self.comm.Barrier()
        return ctypes.CDLL(str(library))


def _shared_bytes() -> int:
    """This process's share of the shared memory that is resident."""
    sizes = Path("/proc/self/smaps_rollup").read_text()
    return 1024 * int(re.findall(r"Pss_Shmem:\s*(\d+)", sizes)[0])


def measure(folder: Path, rounds: int, over_tcp: bool) -> None:
    bench = Bench(folder)
    results: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for _ in range(rounds):
        if over_tcp:
            pairs = list(bench.through_mpi(", over TCP", 2000))
        else:
            pairs = [*bench.on_shared_memory(), *bench.through_mpi(", through MPI", 50_000)]
        for work, peer, ours, theirs in pairs:
            results.setdefault((work, peer), []).append((ours, theirs))
    rows = []
    for (work, peer), costs in results.items():
        ours, theirs = (f"{median(column):,.0f}" for column in zip(*costs, strict=True))
        ratios = [one / other for one, other in costs]
        rows.append([work, ours, peer, theirs, f"{median(ratios):.3g} ({min(ratios):.3g} to {max(ratios):.3g})"])
    if bench.comm.rank == 0:
        print_table(["Work", "ns a key", "Against", "ns a key", "Ratio (range)"], rows)


def main() -> None:
    folder = Path(sys.argv[1])
    rounds = int(sys.argv[2]) if len(sys.argv) > 2 else 5
    if "ONE_SIDED_NETWORK" in os.environ:
        return measure(folder, rounds, os.environ["ONE_SIDED_NETWORK"] == "tcp")
    folder.mkdir(parents=True, exist_ok=True)
    use_two_cores()
    for network, prefix in (("node", []), ("tcp", OVER_TCP)):
        command = [*prefix, *mpiexec(2), sys.executable, *sys.argv]
        subprocess.run(command, env={**os.environ, "ONE_SIDED_NETWORK": network}, check=True)


if __name__ == "__main__":
    main()
