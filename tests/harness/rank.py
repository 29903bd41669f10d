"""What each rank of a pool runs: `python -m harness.rank FOLDER`. It serves tasks until the pool hangs up."""

import faulthandler
import importlib.util
import os
import sys
import traceback
from contextlib import contextmanager
from functools import cache
from multiprocessing.connection import Client
from pathlib import Path

import pytest

from . import originals
from .pools import Reply
from .processes import CONTIGO
from .together import barrier


def serve(folder):
    originals.watch_imports()
    from contigo.commands.launch import start_mpi
    from contigo.dht.rma.mpi import MPI

    start_mpi()  # so that a pool that is killed leaves nothing in /dev/shm
    comm = MPI.COMM_WORLD
    with Client(str(folder / "socket")) as connection:
        while True:
            try:
                task = connection.recv()
            except EOFError:
                return
            with _output_to(folder / f"{comm.rank:03}"), _ended_after(task.timeout):
                reply = _attempt(task, comm)
            connection.send(reply)


def _attempt(task, comm):
    try:
        with originals.restored():
            os.chdir(task.folder)
            os.environ["CONTIGO_TUNING"] = task.tuning
            status = _run_body(task, comm) if task.kind == "body" else _run_command(task)
        return Reply(status)
    except pytest.skip.Exception as skip:
        return Reply(skipped=skip.msg)
    except BaseException:
        print(f"On rank {comm.rank}:", traceback.format_exc(), file=sys.stderr)
        return Reply(status=1, raised=True)


def _run_body(task, comm):
    path, name = task.arguments
    test = getattr(_test_module(path), name)
    test.body(comm, Path(task.folder))
    barrier(comm)  # over TCP, another rank's last one-sided operations need this one to call MPI
    return 0


@cache
def _test_module(path):
    spec = importlib.util.spec_from_file_location(f"under_test_{Path(path).stem}", path)
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    spec.loader.exec_module(module)
    return module


def _run_command(task):
    from contigo.cli import main

    sys.argv = [CONTIGO[1], *task.arguments]
    try:
        main()
    except SystemExit as leaving:
        return leaving.code or 0


@contextmanager
def _output_to(stem):
    """Send standard output and error, C's too, to new files. They stay there until the next task."""
    for descriptor, suffix in ((1, ".out"), (2, ".err")):
        with open(stem.with_suffix(suffix), "wb") as file:
            os.dup2(file.fileno(), descriptor)
    yield
    sys.stdout.flush()
    sys.stderr.flush()


@contextmanager
def _ended_after(seconds):
    """A rank that is still busy then prints where it is and exits, even if the tests have been killed."""
    faulthandler.dump_traceback_later(seconds, exit=True)
    yield
    faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
