"""Two ranks on each of two hosts that share only a link and a file system. `harness/hosts.py` makes them."""

import os
import socket
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import reference
import samples
from harness import TIMEOUT, contigo, everyone, on_ranks, started

pytestmark = pytest.mark.pt2pt  # which makes this an Ethernet cluster with Debian's Open MPI

READS = samples.awkward_reads(3, 21)

# The real command, in which the last rank is killed as it enters a stage, or with its part of the output written.
KILLED = """
import os, signal, socket, sys
from contigo.cli import main
from contigo.dht.rma.meter import Meter
from contigo.dht.rma.mpi import MPI

moment = sys.argv.pop(1)
enter = Meter.stage

def die(*arguments):
    with open("killed", "w") as note:
        note.write(socket.gethostname())
    os.kill(os.getpid(), signal.SIGKILL)

if MPI.COMM_WORLD.rank == 3 and moment == "fsync":
    os.fsync = die
elif MPI.COMM_WORLD.rank == 3:
    Meter.stage = lambda meter, name: die() if name == moment else enter(meter, name)
main()
"""


@on_ranks((4, "hosts"))
def test_the_hosts_are_apart(comm, tmp):
    from contigo.dht.rma.team import Team

    host = socket.gethostname()
    assert everyone(comm, [host]) == ["near", "near", "far", "far"]
    for folder in (Path("/dev/shm"), Path(tempfile.gettempdir())):
        (folder / f"mark-{comm.rank}").touch()
        everyone(comm, [])
        marks = sorted(path.name for path in folder.glob("mark-*"))
        assert marks == (["mark-0", "mark-1"] if host == "near" else ["mark-2", "mark-3"])
    _, *routes = Path("/proc/net/route").read_text().splitlines()
    assert len(routes) == 1 and routes[0].split()[2] == "00000000"  # the link itself, with no gateway
    with Team(comm) as team:
        assert team.node.size == 2


@pytest.mark.parametrize("backend", ["walk", "mep"])
def test_the_main_job_gives_the_bytes_of_one_rank(tmp_path, backend):
    (tmp_path / "in.fq").write_text(samples.fastq(READS))
    job = ["contigs", "in.fq", "-k", 21, "--backend", backend]
    contigo(*job, "-o", "alone.fa", cwd=tmp_path)
    done = contigo(*job, "-o", "apart.fa", ranks=4, network="hosts", cwd=tmp_path)
    assert "on 4 ranks" in done.stderr
    assert (tmp_path / "apart.fa").read_bytes() == (tmp_path / "alone.fa").read_bytes()
    assert (tmp_path / "apart.fa").read_text() == reference.contigs(READS, 21, 2) != ""


@on_ranks((4, "hosts"))
def test_a_table_saved_by_both_hosts_loads_on_both_and_on_one_rank(comm, tmp):
    from contigo.dht import HashMap
    from contigo.dht.rma.mpi import MPI

    keys = np.random.default_rng(0).integers(0, 2**64, 3000, np.uint64)
    values = np.arange(len(keys))
    own = slice(comm.rank, None, comm.size)
    with HashMap(comm, "u8", "i8") as table:
        table.insert(keys[own], values[own])
        table.save(tmp / "table.parquet")
    for loaders in (comm, MPI.COMM_SELF):
        with HashMap.load(loaders, tmp / "table.parquet") as table:
            loaded, found = table.find(keys)
            assert found.all() and np.array_equal(loaded, values)
            assert table.size() == len(keys)
    assert os.listdir(tmp) == ["table.parquet"]


@pytest.mark.slow
def test_doctor_sees_two_nodes():
    report = contigo("doctor", ranks=4, network="hosts").stdout
    assert "4 on 2 node" in report and "right results" in report


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["traverse", "fsync"])
def test_a_rank_killed_on_the_far_host_ends_the_job(tmp_path, moment):
    (tmp_path / "in.fq").write_text(samples.fastq(READS))
    (tmp_path / "out.fa").write_text("earlier")
    command = [sys.executable, "-c", KILLED, moment, "contigs", tmp_path / "in.fq", "-k", "21", "-o", "out.fa"]
    with started(command, 4, network="hosts", cwd=tmp_path) as launcher:
        launcher.communicate(timeout=TIMEOUT)
        assert launcher.returncode != 0
        assert all_end(tmp_path / "in.fq")  # while the hosts are still up: they take their processes with them
    assert (tmp_path / "killed").read_text() == "far"
    assert (tmp_path / "out.fa").read_text() == "earlier"
    names = {path.name for path in tmp_path.iterdir()}
    if moment == "fsync":  # the launcher kills the ranks that would have removed the hidden, unfinished file
        names = {name for name in names if not name.startswith(".")}
    assert names == {"in.fq", "out.fa", "killed"}


def all_end(argument):
    """Whether all processes that were given this argument are gone, or soon will be."""
    deadline = time.monotonic() + 30
    while any_runs_with(argument):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
    return True


def any_runs_with(argument):
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            if os.fsencode(argument) in path.read_bytes().split(b"\0"):
                return True
    return False
