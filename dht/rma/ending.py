"""The end of a rank: frees the teams that the program has not, and ends a job that would otherwise hang.

Freeing is collective, so the garbage collector cannot do it: each rank drops its objects at another moment.
Teams stay listed here until they are freed, and what is left goes at exit, the newest first on every rank.
"""

import atexit
import logging
import math
import os
import sys
import time
from contextlib import suppress
from functools import cache
from typing import Any, NoReturn, Protocol

from ...errors import UsageError
from .mpi import MPI

_PATIENCE_SECONDS = 5.0
_PATIENCES_AT_EXIT = 6  # ending the job cannot be undone, so a rank waits longer before that
_SECONDS_TO_FORWARD = 0.2  # a launcher drops the output that it has not passed on when a rank aborts

log = logging.getLogger("contigo")


class Unfreed(Protocol):
    def free_at_exit(self, cause: BaseException | None) -> None: ...


unfreed: list[Unfreed] = []  # in the order of their making
_failed_exits: list[BaseException] = []


def patience() -> float:
    """How many seconds a rank that has failed waits for the others, before it goes on without them."""
    text = os.environ.get("CONTIGO_PATIENCE") or str(_PATIENCE_SECONDS)
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds > 0:
        raise UsageError(f"CONTIGO_PATIENCE: {text!r} is not a number of seconds above 0")
    return seconds


def patience_at_exit() -> float:
    return _PATIENCES_AT_EXIT * patience()


def abort(status: int) -> NoReturn:
    """End every rank of the job, wherever it is."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    time.sleep(_SECONDS_TO_FORWARD)
    MPI.COMM_WORLD.Abort(status)


def end_job(cause: BaseException) -> NoReturn:
    log.error("rank %d ends the job after %r: other ranks are still waiting or working", MPI.COMM_WORLD.rank, cause)
    abort(1)


def free_at_exit(team: Unfreed) -> None:
    _install_hooks()
    unfreed.append(team)


@cache
def _install_hooks() -> None:
    process = os.getpid()

    def free_all(*_: object) -> None:
        if os.getpid() != process or MPI.Is_finalized():  # a forked child is no rank
            return
        for team in unfreed[::-1]:
            team.free_at_exit(_cause_of_exit())

    atexit.register(free_all)  # mpi4py finalizes MPI later than this
    # If the program calls MPI.Finalize itself, that begins by deleting the attributes of COMM_SELF.
    MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=free_all), True)
    _note_failed_exits()


def _note_failed_exits() -> None:
    """`python -m mpi4py` aborts the job after `sys.exit(1)`, but only once we have stopped waiting for the others."""
    runner: Any = sys.modules.get("mpi4py.run")
    if runner is None:
        return
    set_abort_status = runner.set_abort_status

    def note(status: object) -> None:
        if isinstance(status, SystemExit) and status.code:
            _failed_exits.append(status)
        set_abort_status(status)

    runner.set_abort_status = note


def _cause_of_exit() -> BaseException | None:
    """The exception that the program did not catch, if that is why it is ending."""
    if _failed_exits:
        return _failed_exits[0]
    is_interactive = hasattr(sys, "ps1")  # it has survived its last exception
    return None if is_interactive else getattr(sys, "last_value", None)
