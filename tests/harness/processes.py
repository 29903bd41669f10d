"""Starts a command, alone or under the launcher, and stops it. Skips a test that this machine cannot run."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import pytest

from .hosts import two_hosts

ROOT = Path(__file__).resolve().parents[2]
TIMEOUT = int(os.environ.get("CONTIGO_TEST_TIMEOUT", 180))
CONTIGO = [sys.executable, str(Path(sys.executable).with_name("contigo"))]

_SECONDS_TO_STOP = 8  # the command itself gives up on a stuck rank sooner
_TCP = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
_NETWORKS = {
    "tcp": {**_TCP, "MPIR_CVAR_NOLOCAL": "1"},  # every rank is a node of its own
    "pairs": {**_TCP, "MPIR_CVAR_NUM_CLIQUES": "2"},  # the ranks form two nodes
}
_ONLY_LOOPBACK = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


def data(name):
    """A file or folder of the test data. Without it, the test is skipped."""
    if "CONTIGO_TEST_DATA" not in os.environ:
        pytest.skip("CONTIGO_TEST_DATA is not set")
    path = Path(os.environ["CONTIGO_TEST_DATA"], name)
    if not path.exists():
        pytest.skip(f"the test data has no {path}")
    if path.is_dir() and not any(path.iterdir()):
        pytest.skip(f"{path} is empty")
    return path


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
    """Whether this user may make namespaces."""
    if not shutil.which("unshare"):
        return False
    return subprocess.run([*_ONLY_LOOPBACK, "true"], capture_output=True).returncode == 0


@contextmanager
def started(command, ranks=None, *, tuning="", network=None, env=None, **options):
    """A running command, under the launcher if `ranks` is given. It is stopped on the way out.

    The ranks share memory, unless `network` is "tcp", "pairs" (see `_NETWORKS`) or "hosts" (see `hosts.py`).
    """
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with _launching(ranks, network, options.get("cwd", ".")) as (launch, settings):
        environment = {**os.environ, "CONTIGO_TUNING": tuning, "OPENBLAS_NUM_THREADS": "1", **(env or {}), **settings}
        words = [*launch, *map(os.fspath, command)]
        with subprocess.Popen(words, env=environment, start_new_session=True, **pipes | options) as process:
            try:
                yield process
            finally:
                _stop(process)


@contextmanager
def _launching(ranks, network, directory):
    """The words that come before a command, and the environment that they need."""
    if network == "hosts":
        with two_hosts(mpiexec()[0], ranks, os.path.abspath(directory), is_mpich()) as launch:
            yield launch
        return
    launcher = [*mpiexec(), str(ranks)] if ranks else []
    if network is None:
        yield launcher, {}
    elif is_mpich() and can_isolate():
        yield [*_ONLY_LOOPBACK, *launcher], _NETWORKS[network]
    else:
        pytest.skip("loopback TCP needs MPICH, and a network namespace of its own")


def _stop(process):
    for number in (signal.SIGTERM, signal.SIGKILL):
        if process.poll() is None:
            os.killpg(process.pid, number)
            with suppress(subprocess.TimeoutExpired):
                process.wait(_SECONDS_TO_STOP)


def run(command, ranks=None, *, status=0, input=None, timeout=TIMEOUT, **options):
    """Run a command to its end, which must be with `status` unless that is None."""
    if input is not None:
        options["stdin"] = subprocess.PIPE
    with started(command, ranks, **options) as process:
        out, err = process.communicate(input, timeout)
    done = subprocess.CompletedProcess(command, process.returncode, as_text(out), as_text(err))
    check_status(done, status)
    return done


def as_text(output):
    return output.decode(errors="replace")


def check_status(done, status):
    __tracebackhide__ = True
    if status is not None and done.returncode != status:
        raise AssertionError(f"status {done.returncode}, not {status}\n{done.stdout[-3000:]}\n{done.stderr[-8000:]}")
