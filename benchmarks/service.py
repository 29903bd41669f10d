"""`contigo serve` beside Redis, on loopback and equally durable: `service.py FOLDER [KEYS [ROUNDS]]`.

It needs `redis-server`, and Python's `redis` and `hiredis`. Each round starts both servers empty, and gives each kind
of work to one and then the other, in an order that alternates. Keys and values are made ready outside the clock.
"""

import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import numpy as np
import redis
from measure import CONTIGO, mpiexec, print_table, use_two_cores

from contigo.client import Client

BATCH = 50_000
READ_BATCHES = 20
SINGLE_BLOCKS = 10  # of single requests, which the two servers take in turn
SINGLES = 300  # in a block
IDLE_SECONDS = 5.0


class Contigo:
    def __init__(self, client: Client, process: int) -> None:
        self.client = client
        self.process = process

    def writer(self, keys: np.ndarray) -> Callable[[], object]:
        values = ~keys
        return lambda: self.client.put(keys, values)

    def reader(self, keys: np.ndarray) -> Callable[[], object]:
        return lambda: self.client.find(keys)

    def one_writer(self, key: int) -> Callable[[], object]:
        return lambda: self.client.put([key], [key])

    def one_reader(self, key: int) -> Callable[[], object]:
        return lambda: self.client.find([key])

    def settle(self) -> None:
        pass

    def holds(self, keys: np.ndarray) -> bool:
        values, found = self.client.find(keys)
        return bool(found.all() and (values == ~keys).all())


class Redis:
    def __init__(self, client: redis.Redis, process: int) -> None:
        self.client = client
        self.process = process

    def writer(self, keys: np.ndarray) -> Callable[[], object]:
        entries = dict(zip(as_strings(keys), as_strings(~keys), strict=True))
        return lambda: self.client.mset(entries)

    def reader(self, keys: np.ndarray) -> Callable[[], object]:
        names = as_strings(keys)
        return lambda: self.client.mget(names)

    def one_writer(self, key: int) -> Callable[[], object]:
        name = key.to_bytes(8, "little")
        return lambda: self.client.set(name, name)

    def one_reader(self, key: int) -> Callable[[], object]:
        name = key.to_bytes(8, "little")
        return lambda: self.client.get(name)

    def settle(self) -> None:
        """Let a rewrite of its log end, which would take a core and memory from what is measured next."""
        while self.client.info("persistence")["aof_rewrite_in_progress"]:
            time.sleep(0.1)

    def holds(self, keys: np.ndarray) -> bool:
        return self.client.mget(as_strings(keys)) == as_strings(~keys)


Store = Contigo | Redis


def as_strings(keys: np.ndarray) -> list[bytes]:
    return keys.view("V8").tolist()


@contextmanager
def running(command: list[str | Path], **pipes: int) -> Iterator[subprocess.Popen[str]]:
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def contigo_in(folder: str) -> Iterator[Contigo]:
    command = [*mpiexec(2), CONTIGO, "serve", f"{folder}/map.parquet", "--create", "u8,u8", "--writable", "--port", "0"]
    with running(command, stderr=subprocess.PIPE) as server:
        (address,) = re.findall(r"grpc\S+", server.stderr.readline())
        with Client(address) as client:
            yield Contigo(client, server.pid)


@contextmanager
def redis_in(folder: str) -> Iterator[Redis]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    durable = ["--appendonly", "yes", "--appendfsync", "always", "--save", ""]
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--dir", folder, *durable]
    with running(command, stdout=subprocess.PIPE) as server:
        while "Ready to accept" not in next(server.stdout):
            pass
        with redis.Redis("127.0.0.1", port) as client:
            yield Redis(client, server.pid)


def seconds_of(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def family(process: int) -> list[int]:
    """A process and all below it."""
    children = Path(f"/proc/{process}/task/{process}/children").read_text().split()
    return [process, *(member for child in children for member in family(int(child)))]


def memory_bytes(store: Store) -> int:
    """A page that several processes share counts once."""
    summaries = (Path(f"/proc/{member}/smaps_rollup").read_text() for member in family(store.process))
    return sum(1024 * int(re.findall(r"^Pss: +(\d+)", summary, re.MULTILINE)[0]) for summary in summaries)


def cpu_seconds(store: Store) -> float:
    ticks = 0
    for member in family(store.process):
        fields = Path(f"/proc/{member}/stat").read_text().rpartition(")")[2].split()
        user, system = fields[11:13]
        ticks += int(user) + int(system)
    return ticks / os.sysconf("SC_CLK_TCK")


def measure(stores: list[Store], count: int, seed: int) -> dict[tuple[str, type], float]:
    """One round: each store's cost for each kind of work."""
    rng = np.random.default_rng(seed)
    keys = rng.integers(0, 2**64, count, np.uint64)
    costs = {}
    for store in stores:
        os.sync()
        seconds = sum(seconds_of(store.writer(keys[start : start + BATCH])) for start in range(0, count, BATCH))
        costs["write", type(store)] = seconds / count
        store.settle()
        if not store.holds(rng.choice(keys, BATCH)):
            raise SystemExit(f"{type(store).__name__} does not hold what was written")

    times = defaultdict(list)
    for _ in range(READ_BATCHES):
        batch = rng.choice(keys, BATCH)
        for store in stores:
            times["read", type(store)].append(seconds_of(store.reader(batch)) / BATCH)
    for _ in range(SINGLE_BLOCKS):
        singles = rng.choice(keys, SINGLES).tolist()
        for store in stores:
            times["read one", type(store)] += [seconds_of(store.one_reader(key)) for key in singles]
            times["write one", type(store)] += [seconds_of(store.one_writer(key)) for key in singles]
    costs.update({name: median(each) for name, each in times.items()})

    for store in stores:
        store.settle()
        costs["memory", type(store)] = memory_bytes(store)
        before = cpu_seconds(store)
        time.sleep(IDLE_SECONDS)
        costs["idle", type(store)] = (cpu_seconds(store) - before) / IDLE_SECONDS
    return costs


def report(rounds: list[dict[tuple[str, type], float]]) -> None:
    def row(work: str, title: str, show: Callable[[float], str], target: str, as_speed: bool = False) -> list[str]:
        ours = [costs[work, Contigo] for costs in rounds]
        theirs = [costs[work, Redis] for costs in rounds]
        ratio = ""
        if work != "idle":
            ratios = np.divide(theirs, ours) if as_speed else np.divide(ours, theirs)
            ratio = f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        return [title, show(median(ours)), show(median(theirs)), ratio, target]

    def rate(seconds: float) -> str:
        return f"{1e-6 / seconds:.2f}"

    def microseconds(seconds: float) -> str:
        return f"{seconds * 1e6:.0f}"

    rows = [
        row("read", f"Reads in batches of {BATCH:,}, million keys a second", rate, "20 or more", as_speed=True),
        row("write", "Durable writes in such batches, from empty", rate, "20 or more", as_speed=True),
        row("read one", "Reading one key, µs", microseconds, "2 or less"),
        row("write one", "Writing one key durably, µs", microseconds, "2 or less"),
        row("memory", "Memory, MB", lambda size: f"{size / 1e6:.0f}", "0.5 or less"),
        row("idle", "Idle, share of a core", lambda share: f"{share:.1%}", "under 3%"),
    ]
    print_table(["Work", "contigo, two ranks", "Redis", "Ratio: median (range)", "Target"], rows)


def main(folder: str, count: str = "10_000_000", rounds: str = "3") -> None:
    if not redis.utils.HIREDIS_AVAILABLE:
        raise SystemExit("install hiredis: Redis's client is much slower without it")
    use_two_cores()
    os.makedirs(folder, exist_ok=True)
    results = []
    for number in range(int(rounds)):
        with tempfile.TemporaryDirectory(dir=folder) as own, contigo_in(own) as ours, redis_in(own) as theirs:
            results.append(measure([theirs, ours] if number % 2 else [ours, theirs], int(count), seed=number))
    print(f"{int(count):,} keys and values of 8 bytes, {rounds} rounds.\n")
    report(results)


if __name__ == "__main__":
    main(*sys.argv[1:])
