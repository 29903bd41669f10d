"""Starting the ranks for `-n`, knowing one's place among them, and leaving."""

import ctypes
import gc
import os
import re
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from ..errors import ContigoError, UsageError

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
_STARTED, _STANDARD_INPUT = "CONTIGO_STARTED_RANKS", "CONTIGO_STANDARD_INPUT"
_PATIENCE_SECONDS = 1.0
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def is_first() -> bool:
    """Whether this process speaks for the job. It works before MPI starts, and under the wrong launcher."""
    if (rank := _rank_among_others()) is not None:
        return rank == 0
    return next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0"


def _rank_among_others() -> int | None:
    """None before MPI has started, and for a process that it sees alone."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD.rank if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1 else None


def start_ranks(count: int | None) -> None:
    """Become the launcher of `count` copies of this command, unless this is one of them."""
    if count is None or _STARTED in os.environ:
        return _recover_standard_input()
    if any(name in os.environ for name in _RANK_VARIABLES[:3]):
        raise UsageError("-n starts the ranks itself: leave it out under mpiexec or srun")
    if count > 1:
        command = [*launcher(count), *_this_command()]
        if "-" in sys.argv and "--oversubscribe" not in command:
            # MPICH's launcher gives up if input comes faster than it is read, but it passes other files on.
            os.set_inheritable(original := os.dup(0), True)
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            os.environ[_STANDARD_INPUT] = f"{original} {os.fstat(original).st_ino}"
        os.execve(command[0], command, {**os.environ, _STARTED: str(count)})


def _recover_standard_input() -> None:
    if _STANDARD_INPUT in os.environ:
        descriptor, identity = map(int, os.environ.pop(_STANDARD_INPUT).split())
        os.dup2(os.open("/", os.O_RDONLY), 0)  # if the launcher has dropped it, reading must fail, not end
        with suppress(OSError):
            if os.fstat(descriptor).st_ino == identity:
                os.dup2(descriptor, 0)


def launcher(count: int) -> list[str]:
    """The start of a command that runs `count` ranks with the MPI library that mpi4py loads."""
    import mpi4py

    mpi4py.rc.initialize = False
    from ..dht.rma.mpi import MPI

    vendor, library = MPI.get_vendor()[0], _library_of(MPI.__file__)
    # Debian keeps all MPIs in one prefix, and tells their launchers apart by a suffix.
    names = (f"mpiexec.{vendor.replace(' ', '').lower()}", "mpiexec")
    for path in (prefix / "bin" / name for prefix in library.parents[1:5] for name in names):
        if os.access(path, os.X_OK):
            options = ["--oversubscribe", "--allow-run-as-root"] if vendor == "Open MPI" else []
            return [str(path), *options, "-n", str(count)]
    raise ContigoError(f"no mpiexec lies beside {library}: start the ranks with your cluster's launcher")


def _library_of(extension: str) -> Path:
    found = (ctypes.c_char_p * 4)()  # a Dl_info, whose first field is the file
    ctypes.CDLL(None).dladdr(ctypes.cast(ctypes.CDLL(extension).MPI_Init, ctypes.c_void_p), found)
    return Path(os.path.realpath(os.fsdecode(found[0] or b"")))


def _this_command() -> list[str]:
    program = ["-m", "contigo"] if sys.argv[0].endswith("__main__.py") else [sys.argv[0]]
    return [sys.executable, *program, *sys.argv[1:]]


def keep_freed_memory() -> None:
    """Have glibc reuse NumPy's short-lived arrays: fresh pages cost more than most of the work done in them."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 8 << 20)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 32 << 20)


def start_mpi() -> None:
    """MPICH names one segment of shared memory until it finalizes, so a killed job would leave that behind."""
    from ..dht.rma.mpi import MPI

    if MPI.COMM_WORLD.size > 1:
        arrived = MPI.COMM_WORLD.Ibarrier()
        while not arrived.Test():
            os.sched_yield()
        with suppress(OSError):
            for path in re.findall(r"/dev/shm/mpich_shm_\w+$", Path("/proc/self/maps").read_text(), re.MULTILINE):
                os.unlink(path)


def leave(status: int) -> NoReturn:
    if status and not is_first() and _rank_among_others() is None:
        time.sleep(_PATIENCE_SECONDS)  # a launcher may kill all ranks when one fails, before the first has spoken
    gc.freeze()  # spares a last search of all objects for cycles
    sys.exit(status)
