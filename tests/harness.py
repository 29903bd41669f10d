"""Runs tests and commands on real MPI ranks, each launch under a time-out.

As a script, this is what each rank of an `@on_ranks` test runs.
"""

import importlib.util
import os
import shutil
import signal
import subprocess
import sys
import traceback
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
TIMEOUT = int(os.environ.get("CONTIGO_TEST_TIMEOUT", 180))
CONTIGO = [sys.executable, str(Path(sys.executable).with_name("contigo"))]

# Every buffer is small enough for a few reads to cross its boundaries.
TINY = (
    "frame_bytes=256,stack_bytes=512,transfer_bytes=200,segment_bytes=256,block_bytes=97,chunk_bytes=300,batch_rows=50"
)

_TCP = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
_NETWORKS = {"tcp": {**_TCP, "MPIR_CVAR_NOLOCAL": "1"}, "pairs": {**_TCP, "MPIR_CVAR_NUM_CLIQUES": "2"}}
_ISOLATED = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


def data(name):
    if "CONTIGO_TEST_DATA" not in os.environ:
        pytest.skip("CONTIGO_TEST_DATA is not set")
    return Path(os.environ["CONTIGO_TEST_DATA"], name)


def needs(*programs):
    missing = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(bool(missing), reason=f"{' and '.join(missing)} not installed")


@cache
def mpiexec():
    """The launcher of the installed MPI, up to its rank count."""
    code = "from contigo.commands.launch import launcher; print(*launcher(2)[:-1], sep='\\n')"
    return subprocess.check_output([sys.executable, "-c", code], text=True, cwd="/").splitlines()


def is_mpich():
    return "--oversubscribe" not in mpiexec()


@cache
def can_isolate():
    return bool(shutil.which("unshare")) and not subprocess.run([*_ISOLATED, "true"], capture_output=True).returncode


@contextmanager
def started(command, ranks=None, *, tuning="", network=None, env=None, **options):
    """A running command, under the launcher if `ranks` is given. It is stopped on the way out."""
    environment = {**os.environ, "CONTIGO_TUNING": tuning, "OPENBLAS_NUM_THREADS": "1", **(env or {})}
    command = [*([*mpiexec(), str(ranks)] if ranks else []), *map(os.fspath, command)]
    if network:
        if not is_mpich() or not can_isolate():
            pytest.skip("loopback TCP needs MPICH, and a network namespace of its own")
        command, environment = [*_ISOLATED, *command], environment | _NETWORKS[network]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    with subprocess.Popen(command, env=environment, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            for number in (signal.SIGTERM, signal.SIGKILL):
                if process.poll() is None:
                    os.killpg(process.pid, number)
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(8)


def run(command, ranks=None, *, status=0, input=None, timeout=TIMEOUT, **options):
    if input is not None:
        options["stdin"] = subprocess.PIPE
    with started(command, ranks, **options) as process:
        out, err = (text.decode(errors="replace") for text in process.communicate(input, timeout))
    assert status is None or process.returncode == status, f"status {process.returncode}\n{out[-3000:]}\n{err[-6000:]}"
    return subprocess.CompletedProcess(command, process.returncode, out, err)


def contigo(*arguments, ranks=None, **options):
    return run([*CONTIGO, *map(str, arguments)], ranks, **options)


def errors_in(text):
    return [line for line in text.splitlines() if line.startswith("contigo: error")]


def on_ranks(*settings, tuning="", needs_data=False, env=None):
    """Run `body(comm, tmp)` on each number of ranks, or (ranks, network), in a directory that they share."""

    def decorate(body):
        @pytest.mark.parametrize(
            "setting", settings, ids=lambda s: "-".join(map(str, s)) if isinstance(s, tuple) else s
        )
        def test(setting, tmp_path):
            if needs_data:
                data("")
            ranks, network = setting if isinstance(setting, tuple) else (setting, None)
            command = [sys.executable, __file__, body.__code__.co_filename, body.__name__, tmp_path]
            done = run(command, ranks, tuning=tuning, network=network, env=env, cwd=tmp_path)
            assert done.stdout.count("rank passed") == ranks

        test.body, test.__doc__ = body, body.__doc__
        return test

    return decorate


def shared(comm, path, content):
    """Write a file that all ranks can then read."""
    barrier(comm)
    if comm.rank == 0:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    barrier(comm)
    return path


def barrier(comm):
    """MPI's own barrier spins, which is slow with more ranks than cores."""
    request = comm.Ibarrier()
    while not request.Test():
        os.sched_yield()


def everyone(comm, items):
    """All ranks' lists, end to end."""
    barrier(comm)
    return [item for part in comm.allgather(list(items)) for item in part]


if __name__ == "__main__":
    from contigo.dht.rma.mpi import MPI

    try:
        spec = importlib.util.spec_from_file_location("under_test", sys.argv[1])
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        getattr(module, sys.argv[2]).body(MPI.COMM_WORLD, Path(sys.argv[3]))
    except BaseException:
        traceback.print_exc()
        sys.stderr.flush()
        MPI.COMM_WORLD.Abort(1)
    barrier(MPI.COMM_WORLD)
    os.write(1, b"rank passed\n")
