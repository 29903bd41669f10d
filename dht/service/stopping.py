"""SIGINT and SIGTERM as a request for a clean stop, which may take as long as a checkpoint does."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

_ECHO_SECONDS = 2.0  # a terminal or a scheduler may signal a rank, and its launcher then do so again


@contextmanager
def stopping_on_signals(stop: Callable[[], None]) -> Iterator[None]:
    """The first signal calls `stop`. A later one means what it did before, for a user who will not wait."""
    if threading.current_thread() is not threading.main_thread():  # only that thread can have handlers
        yield
        return
    first_signal: float | None = None

    def handle(number: int, frame: FrameType | None) -> None:
        nonlocal first_signal
        if first_signal is None:
            first_signal = time.monotonic()
            stop()
        elif time.monotonic() - first_signal > _ECHO_SECONDS:
            restore()
            signal.raise_signal(number)

    def restore() -> None:
        signal.set_wakeup_fd(wakeup)
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    wakeup = signal.set_wakeup_fd(-1)  # through which the command line ends a rank that is slow to stop
    handlers = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        restore()
