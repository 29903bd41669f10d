"""HashMap against Alltoallv into a dict on each rank, with 10 million random keys. Run it on two ranks."""

import time
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
from measure import print_table
from mpi4py import MPI
from numpy.typing import NDArray

from contigo.dht import HashMap

KEYS = 10_000_000
ROUNDS = 5
comm = MPI.COMM_WORLD
Array = NDArray[Any]


class DictMap:
    """What an mpi4py user would write."""

    def __init__(self) -> None:
        self.own: dict[int, int] = {}

    def insert(self, keys: Array, values: Array) -> None:
        order, sent, received = self._route(keys)
        arrived = (self._swap(column[order], sent, received).tolist() for column in (keys, values))
        self.own.update(zip(*arrived, strict=True))

    def find(self, keys: Array) -> tuple[Array, Array]:
        order, sent, received = self._route(keys)
        get = self.own.get
        values = np.empty(len(keys), np.int64)
        answers = np.array([get(key, -1) for key in self._swap(keys[order], sent, received).tolist()])
        values[order] = self._swap(answers, received, sent)
        return values, values >= 0

    def _route(self, keys: Array) -> tuple[Array, Array, Array]:
        owners = ((keys >> np.uint64(40)) % np.uint64(comm.size)).astype(np.uint8)
        sent = np.bincount(owners, minlength=comm.size)
        return np.argsort(owners, kind="stable"), sent, np.array(comm.alltoall(sent.tolist()))

    def _swap(self, items: Array, sent: Array, received: Array) -> Array:
        result = np.empty(received.sum(), items.dtype)
        comm.Alltoallv([items, sent], [result, received])
        return result


def timed(call: Callable[..., Any], *arguments: Array) -> tuple[float, Any]:
    comm.Barrier()
    began = time.perf_counter()
    result = call(*arguments)
    return comm.allreduce(time.perf_counter() - began, MPI.MAX), result


def main() -> None:
    random = np.random.default_rng(comm.rank)
    keys = random.integers(0, 2**64, KEYS // comm.size, np.uint64)
    values = np.arange(KEYS // comm.size)
    order = random.permutation(len(keys))
    times: dict[tuple[str, str], list[float]] = {}
    for _ in range(ROUNDS):
        with HashMap(comm) as ours:
            for name, table in (("HashMap", ours), ("dict", DictMap())):
                times.setdefault(("insert", name), []).append(timed(table.insert, keys, values)[0])
                seconds, (answers, found) = timed(table.find, keys[order])
                times.setdefault(("find", name), []).append(seconds)
                if not found.all() or not np.array_equal(answers, order):
                    comm.Abort(1)
    if comm.rank == 0:
        pairs = {call: [median(times[call, name]) for name in ("HashMap", "dict")] for call in ("insert", "find")}
        rows = [
            [call, f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}"] for call, (ours, theirs) in pairs.items()
        ]
        print_table(["Call", "HashMap, seconds", "dict, seconds", "Ratio"], rows)


if __name__ == "__main__":
    main()
