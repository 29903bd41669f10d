"""The harness itself: a failure on any rank fails the test, and one test leaves nothing to the next."""

import os
import sys
import time

import pytest

from harness import on_ranks
from harness.pools import Launch, Task, borrowed


def body(function):
    """Ranks find a body as they do under `on_ranks`, but pytest does not collect it."""
    return on_ranks()(function)


def outcome(name, folder, timeout=60):
    with borrowed(Launch.of(2)) as pool:
        return pool.run(Task("body", (__file__, name), str(folder), "", timeout))


@body
def make_a_mess(comm, tmp):
    from contigo.dht.rma.team import Team

    Team.poll = None
    os.replace = None
    os.environ["MESS"] = "1"
    print(os.getpid())


@body
def find_no_mess(comm, tmp):
    from contigo.dht.rma.team import Team

    assert callable(Team.poll) and callable(os.replace) and "MESS" not in os.environ
    print(os.getpid())


@body
def go_wrong(comm, tmp):
    if comm.rank == 1:
        {"raise": lambda: 1 / 0, "exit": sys.exit, "die": lambda: os._exit(3), "hang": lambda: time.sleep(99)}[
            tmp.name
        ]()


def test_ranks_are_used_again_as_they_were(tmp_path):
    attempts = [(outcome("make_a_mess", tmp_path), outcome("find_no_mess", tmp_path)) for _ in range(2)]
    assert all(done.returncode == 0 for pair in attempts for done in pair)
    assert any(first.stdout == second.stdout != "" for first, second in attempts)  # an old pool may retire between


@pytest.mark.slow
@pytest.mark.parametrize(
    "how, message", [("raise", "ZeroDivisionError"), ("exit", "SystemExit"), ("die", ""), ("hang", "in go_wrong")]
)
def test_a_fault_on_one_rank_is_seen_and_ends_the_pool(tmp_path, how, message):
    before = outcome("find_no_mess", tmp_path)
    (tmp_path / how).mkdir()
    done = outcome("go_wrong", tmp_path / how, timeout=3)
    assert done.returncode != 0 and message in done.stderr
    assert outcome("find_no_mess", tmp_path).stdout != before.stdout
