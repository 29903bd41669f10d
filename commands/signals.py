"""SIGINT and SIGTERM: all ranks stop together at their next poll, or each alone if that takes too long."""

import os
import signal
import threading
import time
from types import FrameType

from ..dht.store.paths import discard, unfinished
from ..errors import interruption
from . import console

_STOPPING = (signal.SIGINT, signal.SIGTERM)
_PATIENCE_SECONDS = 4.0  # for the ranks to stop together; a batch system sends SIGKILL soon after


def watch(status: int) -> None:
    """A handler runs only between bytecodes, so a thread looks after a rank that is stuck in a C call."""
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)

    def last_resort() -> None:
        number = None
        while number not in _STOPPING:
            (number,) = os.read(woken, 1)  # Python writes each signal's number there
        time.sleep(_PATIENCE_SECONDS)
        for path in list(unfinished):
            discard(path)
        console.say("interrupted")
        os._exit(status)

    threading.Thread(target=last_resort, daemon=True).start()
    for number in _STOPPING:
        signal.signal(number, _interrupt)


def _interrupt(number: int, frame: FrameType | None) -> None:
    interruption.set()
