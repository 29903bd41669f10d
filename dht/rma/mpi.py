"""Loads MPI with the settings that one-sided communication needs. Other modules take `MPI` from here."""

import os
import sys
import warnings

import mpi4py

from ...errors import ContigoError

__all__ = ["MPI", "check_launcher"]

if "mpi4py.MPI" not in sys.modules:
    # Open MPI 4.1 crashes in compare-and-swap on allocated windows with its single-copy transfers on,
    # and has no window component for networks without RDMA at the default thread level.
    os.environ.setdefault("OMPI_MCA_btl_vader_single_copy_mechanism", "none")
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
