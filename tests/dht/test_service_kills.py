"""Ranks are killed while clients write. After a restart on other ranks, the table is what the clients were told."""

import itertools
import random
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from contigo import ContigoError
from contigo.client import Client
from harness import CONTIGO, started
from serving import address_of, contents, kill, serving

OPTIONS = ["--create", "u8,i8", "--writable"]
TOTAL = 0  # a key to which every `add` of every writer adds 1
KEYS_EACH = 3000

# The command, with a SIGKILL in place of rank 0's Nth call that changes a file. A write is first made by half.
DYING = """
import os, sys
from contigo.cli import main

left = int(sys.argv.pop(1))
is_first = os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK", "0")) == "0"

def dying(name, real):
    def call(*arguments):
        global left
        left -= 1
        if left == 0:
            if name == "pwritev":
                data = b"".join(arguments[1])
                os.pwrite(arguments[0], data[: len(data) // 2], arguments[2])
            os.kill(os.getpid(), 9)
        return real(*arguments)
    return call

for name in ("pwritev", "fsync", "ftruncate", "replace") if is_first else ():
    setattr(os, name, dying(name, getattr(os, name)))
main()
"""


class Writer:
    """A client with keys of its own. `told` is what its answered writes add up to; `perhaps`, with the last one too."""

    def __init__(self, number, seed):
        self.rng = random.Random(f"{seed} {number}")
        self.keys = range(1 + number * KEYS_EACH, 1 + (number + 1) * KEYS_EACH)
        self.told = self.perhaps = {TOTAL: 0}

    def write(self, client):
        keys = self.rng.choices(self.keys, k=self.rng.choice([1, 30, 1000]))
        call = self.rng.choice(["add", "add", "replace", "setdefault", "remove"])
        value = self.rng.randrange(1, 100)
        after = dict(self.told)
        for key in keys:
            if call == "remove":
                after.pop(key, None)
            else:
                after[key] = {"add": after.get(key, 0) + value, "replace": value}.get(call, after.get(key, value))
        if call == "add":
            after[TOTAL] += 1
        self.perhaps = after
        if call == "add":
            client.put([TOTAL, *keys], [1] + [value] * len(keys), combine="add")
        elif call == "remove":
            client.remove(keys)
        else:
            (client.put if call == "replace" else client.setdefault)(keys, value)
        self.told = after

    def settle(self, table):
        """Its unanswered write is there whole or not at all. Returns how many of its adds are."""
        own = {key: value for key, value in table.items() if key in self.keys}
        outcomes = [state for state in (self.told, self.perhaps) if state == {**own, TOTAL: state[TOTAL]}]
        assert outcomes
        self.told = self.perhaps = outcomes[0]
        return self.told[TOTAL]


def check(address, writers, seen=0):
    with Client(address) as client:
        table = contents(client)
    assert sum(writer.settle(table) for writer in writers) == table.get(TOTAL, 0) >= seen


def write_until_killed(address, process, writers, rng):
    """Returns the largest total that a reader saw."""
    moment = rng.randrange(5, 60)
    answers = itertools.count()
    is_time = threading.Event()
    seen = [0]

    def write(writer, client):
        writer.write(client)
        if next(answers) == moment:
            is_time.set()

    def read(_, client):
        seen.append(client.get(TOTAL, 0))

    def repeat(step, writer):
        try:
            with Client(address) as client:
                while True:
                    step(writer, client)
        finally:
            is_time.set()

    with ThreadPoolExecutor(len(writers) + 1) as pool:
        clients = [pool.submit(repeat, write, writer) for writer in writers] + [pool.submit(repeat, read, None)]
        is_time.wait()
        kill(process, lambda ranks: rng.sample(ranks, rng.choice([1, len(ranks)])))
    assert all(isinstance(client.exception(), ContigoError) for client in clients)
    assert next(answers) > moment
    return max(seen)


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 5))])
def test_kills_at_seeded_moments(tmp_path, seed):
    rng = random.Random(seed)
    table = tmp_path / "t.parquet"
    writers = [Writer(number, seed) for number in range(4)]
    seen = 0
    for ranks in rng.sample([1, 2, 3] if seed == 1 else [1, 2, 3, 4], 3):
        options = [*OPTIONS, "--port", "0", "--log-limit", rng.choice(["50K", "1G"]), "--listeners", str(min(ranks, 2))]
        with started([*CONTIGO, "serve", table, *options], ranks) as process:
            address = address_of(process)
            check(address, writers, seen)
            seen = write_until_killed(address, process, writers, rng)
    with serving(table, *OPTIONS, ranks=None) as (address, _):
        check(address, writers, seen)
    assert [path.name for path in tmp_path.iterdir()] == [table.name]


@pytest.mark.slow
def test_kills_at_each_step_of_a_write_a_checkpoint_and_a_recovery(tmp_path):
    steps = range(1, 26)
    table = tmp_path / "t.parquet"
    writer = Writer(0, "steps")
    killed = 0
    for step in steps:
        command = [sys.executable, "-c", DYING, str(step), "serve", table, *OPTIONS, "--port", "0"]
        with started(command, 2 if step % 3 == 0 else None) as process:
            if address := address_of(process):
                check(address, [writer])
                try:
                    with Client(address) as client:
                        writer.write(client)
                        client.checkpoint()
                        writer.write(client)
                    process.send_signal(signal.SIGTERM)
                except ContigoError:
                    pass
            assert "contigo: error" not in process.said
            killed += process.wait(30) != 0
    assert killed > len(steps) // 2
    with serving(table, *OPTIONS, ranks=None) as (address, _):
        check(address, [writer])
    assert [path.name for path in tmp_path.iterdir()] == [table.name]


@pytest.mark.slow
def test_a_client_outlives_a_restart(tmp_path):
    table = tmp_path / "t.parquet"
    with serving(table, *OPTIONS, ranks=None, stop=signal.SIGKILL) as (address, _):
        client = Client(address)
        client[1] = 5
        assert client[1] == 5
    with serving(table, *OPTIONS, "--port", address.rpartition(":")[2], ranks=None), client:
        assert client[1] == 5
        client.put([1], 1, combine="add")
        assert client[1] == 6
