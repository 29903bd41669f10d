"""Waiting without holding a core, as MPI's own waits do: the rank that is waited for may need it."""

import math
import os
import time
from collections.abc import Callable, Iterator

from .mpi import MPI

_YIELDS_BEFORE_SLEEP = 2000  # most waits are over sooner than the shortest sleep
_SLEEP_SHARE = 1 / 256  # of the time waited so far, so that sleeping adds next to nothing to a wait
_LONGEST_SLEEP = 2e-3  # seconds; where MPI needs the target, also the worst delay of a remote operation


def backoff() -> Iterator[None]:
    """An endless loop that leaves the core to others, the more so the longer it runs."""
    for _ in range(_YIELDS_BEFORE_SLEEP):
        yield
        os.sched_yield()
    began = time.monotonic()
    while True:
        yield
        waited = time.monotonic() - began
        time.sleep(min(waited * _SLEEP_SHARE, _LONGEST_SLEEP))


def wait_until(is_done: Callable[[], bool], patience: float = math.inf) -> bool:
    """Returns False if `patience` seconds pass first."""
    deadline = time.monotonic() + patience
    pauses = backoff()
    while not is_done():
        if time.monotonic() > deadline:
            return False
        next(pauses)
    return True


def finish(request: MPI.Request) -> None:
    """Wait for a call that all ranks are known to be making."""
    try:
        wait_until(request.Test)
    except KeyboardInterrupt:
        request.Wait()  # MPI would otherwise write to buffers that the unwinding frees
        raise
