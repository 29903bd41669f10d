"""How Flight's threads share a rank with its main thread, which alone may call MPI."""

import queue
import threading
from concurrent.futures import Future
from typing import Any, NamedTuple

from ...errors import ContigoError


class Stopping(ContigoError):
    def __init__(self, message: str = "the service is stopping") -> None:
        super().__init__(message)


class Errand(NamedTuple):
    work: Any  # a function to call, or a change to commit
    reply: "Future[Any]"


class Desk:
    """Where errands wait for the main thread, and where it sleeps when it has none."""

    def __init__(self) -> None:
        self._queue: queue.SimpleQueue[Errand | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._is_closed = False

    def leave(self, work: Any) -> "Future[Any]":
        reply: Future[Any] = Future()
        with self._lock:
            if self._is_closed:
                reply.set_exception(Stopping())
            else:
                self._queue.put(Errand(work, reply))
        return reply

    def wake(self) -> None:
        """End the main thread's sleep. A signal handler may call this."""
        self._queue.put(None)

    def take(self, seconds: float) -> list[Errand]:
        """All errands that are waiting. With none, it sleeps until one comes, or for that long at most."""
        try:
            taken = [self._queue.get(timeout=seconds)]
        except queue.Empty:
            return []
        taken += [self._queue.get() for _ in range(self._queue.qsize())]
        return [errand for errand in taken if errand is not None]

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
        for errand in self.take(0):
            errand.reply.set_exception(Stopping())


class Latch:
    """A readers' lock. Any number of threads read the table `with` it, unless the main thread has shut it.

    It is shut whenever a collective call may move the table, and it starts so.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._readers = 0
        self._waiting = 0
        self._openings = 0
        self._is_open = False
        self._is_shut_for_good = False

    def __enter__(self) -> None:
        with self._lock:
            if self._is_open:
                self._readers += 1
                return
            self._waiting += 1
            openings = self._openings
            self._changed.wait_for(lambda: self._openings != openings or self._is_shut_for_good)
            if self._openings == openings:
                raise Stopping

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._readers -= 1
            if not self._is_open:
                self._changed.notify_all()

    def open(self) -> None:
        """All who are waiting get in, however soon it is shut again."""
        with self._lock:
            if self._is_shut_for_good:
                return
            self._is_open = True
            self._openings += 1
            self._readers += self._waiting
            self._waiting = 0
            self._changed.notify_all()

    def shut(self, for_good: bool = False) -> None:
        """Returns when the last reader has left."""
        with self._lock:
            self._is_open = False
            self._is_shut_for_good |= for_good
            self._changed.notify_all()
            while self._readers:
                self._changed.wait()
