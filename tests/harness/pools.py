"""Keeps ranks alive from one test to the next, since starting Python and MPI costs more than most tests.

A pool is one launch of `rank.py`. Each rank sleeps on a Unix socket until it is sent a task, runs it, and
replies. A pool is used again only after a task that ended as expected on all of its ranks.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from pathlib import Path

import pytest

from .processes import ROOT, TIMEOUT, as_text, check_status, started

_MOST_IDLE_RANKS = 24  # each holds about 100 MB
_MOST_TASKS = 100  # bounds what tasks can leave behind: MPI has only so many communicators
_SECONDS_TO_END = 10  # for a launcher whose ranks have been ended, or have ended themselves
_NO_LISTENERS = {"UCX_TLS": "self,sm"}  # or UCX opens TCP ports, though all ranks share memory


@dataclass(frozen=True)
class Launch:
    """All that is fixed when ranks start. Tasks with equal launches can share a pool."""

    ranks: int | None  # None is one process with no launcher
    network: str | None
    environment: frozenset[tuple[str, str]]

    @classmethod
    def of(cls, ranks, network=None, env=None):
        environment = {**_NO_LISTENERS, **os.environ, **(env or {})}
        environment.pop("PYTEST_CURRENT_TEST", None)
        return cls(ranks, network, frozenset(environment.items()))

    @property
    def size(self):
        return self.ranks or 1


@dataclass(frozen=True)
class Task:
    kind: str  # "body" or "command"
    arguments: tuple[str, ...]  # a body's file and name, or the words after `contigo`
    folder: str  # where it runs
    tuning: str
    timeout: float


@dataclass(frozen=True)
class Reply:
    status: int = 0  # what the rank would have exited with
    raised: bool = False  # so it will not join what the other ranks are waiting in
    skipped: str | None = None  # the reason


class Pool:
    def __init__(self, launch):
        self.launch = launch
        self.reusable = True
        self._tasks_run = 0
        self._connections = []
        with ExitStack() as cleanup:
            self._folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="contigo-pool-")))
            listener = cleanup.enter_context(socket.socket(socket.AF_UNIX))
            listener.bind(str(self._folder / "socket"))
            listener.listen(launch.size)
            log = cleanup.enter_context(open(self._folder / "launcher.err", "wb"))
            command = [sys.executable, "-m", "harness.rank", self._folder]
            options = {"network": launch.network, "env": dict(launch.environment), "cwd": ROOT / "tests"}
            self._launcher = cleanup.enter_context(started(command, launch.ranks, stdout=log, stderr=log, **options))
            self._accept_ranks(listener)
            self._cleanup = cleanup.pop_all()

    def _accept_ranks(self, listener):
        deadline = time.monotonic() + TIMEOUT
        listener.settimeout(0.2)
        while len(self._connections) < self.launch.size:
            if self._launcher.poll() is not None or time.monotonic() > deadline:
                raise AssertionError(f"the ranks did not start\n{self._output('err')}")
            with suppress(TimeoutError):
                connection, _ = listener.accept()
                self._connections.append(Connection(connection.detach()))

    def run(self, task):
        """The task's status and output, as if it had been launched on its own."""
        __tracebackhide__ = True
        self.reusable = False
        self._tasks_run += 1
        for connection in self._connections:
            connection.send(task)
        try:
            status = self._await_status(task.timeout)
        except (EOFError, ConnectionError):  # a rank has exited or was killed
            status = self._await_launcher()
            if status == 0 and task.kind == "body":
                raise AssertionError(f"a rank left before the body's end\n{self._output('err')}") from None
        return subprocess.CompletedProcess(task.arguments, status, self._output("out"), self._output("err"))

    def _await_status(self, timeout):
        __tracebackhide__ = True
        deadline = time.monotonic() + timeout + _SECONDS_TO_END  # a rank ends itself first, and says where it was
        running = list(self._connections)
        statuses = set()
        while running:
            ready = wait(running, deadline - time.monotonic())
            if not ready:
                raise AssertionError(f"still running after {timeout} seconds\n{self._output('err')}")
            for connection in ready:
                reply = connection.recv()
                if reply.skipped is not None:
                    pytest.skip(reply.skipped)
                if reply.raised:
                    return reply.status
                statuses.add(reply.status)
                running.remove(connection)
        self.reusable = len(statuses) == 1 and self._tasks_run < _MOST_TASKS
        return max(statuses)

    def _await_launcher(self):
        """Hang up, which tells idle ranks to exit, and return the launcher's status."""
        for connection in self._connections:
            connection.close()
        try:
            return self._launcher.wait(TIMEOUT)
        except subprocess.TimeoutExpired:
            raise AssertionError(f"the ranks did not exit\n{self._output('err')}") from None

    def _output(self, stream):
        """What the ranks wrote during the last task, one rank after another; and the launcher's own messages."""
        return "".join(as_text(path.read_bytes()) for path in sorted(self._folder.glob(f"*.{stream}")))

    def close(self):
        """Let idle ranks finalize MPI and exit, which must go well."""
        __tracebackhide__ = True
        with self._cleanup:
            status = self._await_launcher()
            check_status(subprocess.CompletedProcess("exit", status, "", self._output("err")), 0)

    def kill(self):
        self._cleanup.close()
        for connection in self._connections:
            connection.close()


_idle: dict[Launch, Pool] = {}  # the least recently used comes first


@contextmanager
def borrowed(launch, fresh=False):
    """A pool for one task. It is killed if the block raises. A fresh one serves no other task."""
    __tracebackhide__ = True
    pool = _idle.pop(launch) if launch in _idle and not fresh else Pool(launch)
    try:
        yield pool
    except BaseException:
        pool.kill()
        raise
    if not pool.reusable:
        pool.kill()
    elif fresh:
        pool.close()
    else:
        _idle[launch] = pool
        end_idle(keep=_MOST_IDLE_RANKS)


def end_idle(keep=0):
    """End the least recently used pools, until at most `keep` ranks are left."""
    while sum(launch.size for launch in _idle) > keep:
        oldest = next(iter(_idle))
        _idle.pop(oldest).kill()
