"""What holds for a whole run of the tests: which MPI they use, that each ends, and that no rank outlives them."""

import ctypes.util
import os
import signal

import mpi4py
import pytest

from harness import TIMEOUT, pools

mpi4py.rc.initialize = False  # a process that has started MPI cannot launch ranks of its own

_OPEN_MPI_WITHOUT_RDMA = {
    "OMPI_MCA_osc": "pt2pt",  # one-sided operations travel as messages
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",  # through shared memory, so nothing touches this machine's network
    "OMPI_MCA_oob_tcp_if_include": "lo",
}


def pytest_addoption(parser):
    parser.addoption("--pt2pt", action="store_true", help="run the tests marked pt2pt on the system's Open MPI 4")


def pytest_configure(config):
    if config.getoption("pt2pt"):
        library = ctypes.util.find_library("mpi")
        if library is None:
            raise pytest.UsageError("--pt2pt needs the system's Open MPI 4, such as Debian's openmpi-bin")
        os.environ.update(_OPEN_MPI_WITHOUT_RDMA, MPI4PY_LIBMPI=library)


def pytest_collection_modifyitems(config, items):
    if config.getoption("pt2pt"):
        config.hook.pytest_deselected(items=[item for item in items if not _runs_on_pt2pt(item)])
        items[:] = filter(_runs_on_pt2pt, items)


def _runs_on_pt2pt(item):
    """Of a marked test's numbers of ranks, three is taken if it is there."""
    if item.get_closest_marker("pt2pt") is None:
        return False
    if 3 in getattr(item.function, "settings", ()):
        return item.callspec.params["setting"] == 3
    return True


@pytest.fixture(scope="session", autouse=True)
def no_ranks_are_left():
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # unwind, and so stop what has been started
    yield
    pools.end_idle()


@pytest.fixture(autouse=True)
def no_test_waits_for_ever():
    """Launches have time-outs of their own, but a test may also wait on a pipe or a socket."""

    def give_up(number, frame):
        pytest.fail(f"still running after {2 * TIMEOUT} seconds")

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(2 * TIMEOUT)
    yield
    signal.alarm(0)
