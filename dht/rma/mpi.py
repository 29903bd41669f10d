"""Loads MPI with the settings that one-sided communication needs. Other modules take `MPI` from here."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import mpi4py

from ...errors import ContigoError

__all__ = ["MPI", "check_launcher", "creating", "library_name"]

if "mpi4py.MPI" not in sys.modules:
    # Open MPI 4.1 crashes in compare-and-swap on allocated windows with its single-copy transfers on,
    # and has no window component for networks without RDMA at the default thread level.
    os.environ.setdefault("OMPI_MCA_btl_vader_single_copy_mechanism", "none")
    # Without RDMA it also deadlocks when its answers to compare-and-swaps fill a peer's 4 KB "fast box".
    os.environ.setdefault("OMPI_MCA_btl_vader_fbox_size", "32768")
    mpi4py.rc.thread_level = "serialized"

try:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "suspicious MPI execution environment")  # see check_launcher
        from mpi4py import MPI
except (ImportError, RuntimeError) as error:
    raise ContigoError(
        "no MPI library could be loaded: load your cluster's MPI module, or run `pip install mpich` "
        f"({str(error).splitlines()[0]})"
    ) from error

_LAUNCHED_SIZE = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_MANY_TEAMS = 16  # few programs mean to hold more tables than this at once


def library_name() -> str:
    """Such as "MPICH 4.3.0"."""
    vendor, version = MPI.get_vendor()
    return f"{vendor} {'.'.join(map(str, version))}"


@contextmanager
def creating(what: str, teams_alive: int) -> Iterator[None]:
    """Turn MPI's refusal of a "communicator" or a "window" into an error that says what to do about it."""
    try:
        yield
    except MPI.Exception as error:
        cause = str(error).strip().splitlines()[-1].rpartition("): ")[2]  # MPICH gives a stack, with the cause last
        message = f"MPI cannot make another {what} ({cause})"
        if teams_alive >= _MANY_TEAMS or "communicators" in cause:
            message += f": {teams_alive} tables are alive. Free tables that are done with, by `with` or `free()`"
        elif error.Get_error_class() == MPI.ERR_WIN and MPI.get_vendor()[0] == "Open MPI":
            message += ": if this network has no RDMA, Open MPI 4 needs OMPI_MCA_osc=sm,pt2pt"
        raise ContigoError(message) from error


def check_launcher() -> None:
    """Refuse to run as one of N copies of rank 0, which is what another MPI's launcher starts."""
    if MPI.COMM_WORLD.size > 1:
        return
    launched = next((os.environ[name] for name in _LAUNCHED_SIZE if name in os.environ), "1")
    if launched.isdigit() and int(launched) > 1:
        raise ContigoError(
            f"the launcher started {launched} processes, but {MPI.get_vendor()[0]} sees each one alone: "
            f"the launcher belongs to another MPI. Use `contigo ... -n {launched}`, that library's own "
            "mpiexec, or the right `srun --mpi=` plugin"
        )
