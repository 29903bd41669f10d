"""The pytest process never starts MPI: a process that has cannot launch ranks of its own."""

import signal

import mpi4py
import pytest

from harness import pools

mpi4py.rc.initialize = False


@pytest.fixture(scope="session", autouse=True)
def no_ranks_are_left():
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # unwind, and so stop what has been started
    yield
    pools.end_idle()
