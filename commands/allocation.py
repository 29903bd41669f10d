"""How a command's process takes memory, and how it tells that memory has run out."""

import ctypes
import errno
import os
from contextlib import suppress

from ..dht.local import limits
from ..dht.store.paths import format_of

# The parameters of glibc's mallopt
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8

_LARGEST_REUSED_ARRAY = 8 << 20
_FREED_BYTES_KEPT = 32 << 20

# What MPI, NumPy and Arrow map as they start, and how much of that is private data.
_LIBRARY_BYTES = 316 << 20
_LIBRARY_DATA_BYTES = 160 << 20
_PLOTTING_BYTES = 48 << 20  # more of both, for Matplotlib and the BLAS that it calls
_PLOT_FORMATS = ("png", "svg", "pdf")

# How a library says that a mapping was refused, where it raises no MemoryError.
_REFUSALS = ("failed to map segment", "cannot map zero-fill", "can't start new thread", "Cannot allocate memory")


def prepare() -> None:
    """Call before any library is loaded."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # no BLAS is used, and its threads are slow to start
    # Reuse NumPy's short-lived arrays: fresh pages cost more than most of the work done in them.
    _tune_malloc(_M_MMAP_THRESHOLD, _LARGEST_REUSED_ARRAY)
    _tune_malloc(_M_TRIM_THRESHOLD, _FREED_BYTES_KEPT)
    if limits.limits_in_force():
        # A limit counts what an allocator merely reserves: 64 MB for each thread in glibc, and more in Arrow's own.
        _tune_malloc(_M_ARENA_MAX, 1)
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        os.environ.setdefault("JE_ARROW_MALLOC_CONF", "background_thread:false")


def check_room_to_start(outputs: list[str]) -> None:
    if not limits.limits_in_force():
        return
    draws_plot = any(format_of(output) in _PLOT_FORMATS for output in outputs)
    more = _PLOTTING_BYTES if draws_plot else 0
    limits.check_room("to start", mapped=_LIBRARY_BYTES + more, private=_LIBRARY_DATA_BYTES + more)
    limits.hold_reserve()


def ran_out(error: BaseException) -> bool:
    limits.release_reserve()
    if isinstance(error, MemoryError):
        return True
    if isinstance(error, OSError) and error.errno == errno.ENOMEM:
        return True
    if not limits.limits_in_force():
        return False
    return limits.was_reached() or any(words in str(error) for words in _REFUSALS)


def advice() -> str:
    if in_force := limits.limits_in_force():
        return f"out of memory under `{in_force}`: raise that limit, or use more ranks"
    return "out of memory: set --max-memory below what is free, or use more nodes"


def _tune_malloc(parameter: int, value: int) -> None:
    with suppress(AttributeError, OSError):  # another C library
        ctypes.CDLL(None).mallopt(parameter, value)
