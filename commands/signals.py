"""SIGINT and SIGTERM: all ranks stop together at their next poll, or each alone if that takes too long."""

import os
import signal
import threading
import time
from types import FrameType

from ..dht.store.paths import discard, unfinished
from ..errors import interruption
from . import console

_PATIENCE_SECONDS = 4.0


def watch(status: int) -> None:
    """A handler runs only between bytecodes, so a thread looks after a rank that is stuck in a C call."""
    woken, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)

    def last_resort() -> None:
        while os.read(woken, 1)[0] not in (signal.SIGINT, signal.SIGTERM):
            pass
        time.sleep(_PATIENCE_SECONDS)
        for path in list(unfinished):
            discard(path)
        console.say("interrupted")
        os._exit(status)

    threading.Thread(target=last_resort, daemon=True).start()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)


def _interrupt(number: int, frame: FrameType | None) -> None:
    interruption.set()
