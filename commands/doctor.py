"""`contigo doctor`: tries the MPI installation with real one-sided operations, and times them."""

import os
import time
from collections.abc import Callable

import numpy as np

from ..dht.local.native import kernels
from ..dht.rma.mpi import MPI
from ..dht.rma.team import Team
from ..dht.rma.window import SHARED_MEMORY, Window
from ..dht.run.memory import node_limit, show_size
from ..errors import ContigoError

_REPEATS, _BATCH, _BULK_BYTES = 200, 256, 1 << 20
_SLEEP_SECONDS = 0.3
_LEAST_SHARED_MEMORY = 256 << 20


def doctor() -> None:
    with Team() as team:  # refuses another MPI's launcher

        def tell(subject: str, finding: str) -> None:
            if team.rank == 0:
                print(f"{subject:<24}{finding}", flush=True)

        vendor, version = MPI.get_vendor()
        tell("MPI library", f"{vendor} {'.'.join(map(str, version))}")
        tell(
            "ranks", f"{team.size} on {team.sum(team.node.rank == 0)} node(s)" + ": -n 2 tests more" * (team.size == 1)
        )
        tell("kernels", "AVX2" if kernels.choose_instructions(not os.environ.get("CONTIGO_PORTABLE")) else "portable")
        tell("memory on this node", show_size(node_limit()))
        if os.path.isdir(SHARED_MEMORY):
            space = os.statvfs(SHARED_MEMORY)
            free = space.f_bavail * space.f_frsize
            advice = ": too little for more than a bacterium; in a container, raise --shm-size"
            tell(SHARED_MEMORY, f"{show_size(free)} free" + advice * (free < _LEAST_SHARED_MEMORY))
        window = Window(team, _BULK_BYTES)
        for name, (trial, count) in _trials(window, team.size - 1).items():
            window.end_phase()
            window.local[:] = 0
            window.end_phase()
            if team.rank == 0:
                tell(name, f"{_time(name, trial) / count * 1e6:8.2f} microseconds")
        if team.size > 1:
            waits = _waits_for_target(window)
            tell("a busy target", "delays operations: prefer --backend mep" if waits else "does not delay operations")
        tell("verdict", "all operations gave the right results")


def _trials(window: Window, target: int) -> dict[str, tuple[Callable[[int], bool], int]]:
    """Each makes the i-th call on a zeroed window, and says whether the result is right."""
    offsets, ranks, bulk = (8 * np.arange(_BATCH), np.full(_BATCH, target), np.empty(_BULK_BYTES // 8, np.int64))

    def put_and_get(i: int, words: int) -> bool:
        window.put(np.full(words, i + 1), target, 0)
        window.flush()
        window.get(bulk[:words], target, 0)
        window.flush()
        return bool(bulk[0] == bulk[words - 1] == i + 1)

    def indexed(i: int) -> bool:
        window.put(offsets + i, target, 0)
        window.flush()
        return np.array_equal(window.gather(ranks, offsets[::-1], np.int64), offsets[::-1] + i)

    return {
        "put or get, 8 bytes": (lambda i: put_and_get(i, 1), 2),
        "put or get, 1 MB": (lambda i: put_and_get(i, len(bulk)), 2),
        "indexed get, an element": (indexed, _BATCH),
        "fetch-and-add": (lambda i: window.fetch_add(target, 0, 1)[0] == i, 1),
        "swap": (lambda i: window.swap(target, 0, i + 1)[0] == i, 1),
        "compare-and-swap": (lambda i: window.compare_swap(target, 0, i, i + 1)[0] == i, 1),
        f"  {_BATCH} to a flush, each": (
            lambda i: bool((window.compare_swap(ranks, offsets, i, i + 1) == i).all()),
            _BATCH,
        ),
    }


def _time(name: str, trial: Callable[[int], bool]) -> float:
    times: list[float] = []
    while len(times) < _REPEATS and sum(times) < _SLEEP_SECONDS:
        began = time.perf_counter()
        if not trial(len(times)):
            raise ContigoError(f"{name.strip()} gave a wrong result: this MPI's one-sided operations are broken")
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def _waits_for_target(window: Window) -> bool:
    team = window.team
    window.end_phase()
    time.sleep(_SLEEP_SECONDS if team.rank else _SLEEP_SECONDS / 10)
    began = time.perf_counter()
    if team.rank == 0:
        window.fetch_add(team.size - 1, 0, 1)
    return time.perf_counter() - began > _SLEEP_SECONDS / 2
