"""What Flight's threads may ask of their rank. Each call waits for its answer, from the main thread if need be."""

import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import pyarrow as pa

from ...errors import UsageError
from .desk import Desk, Latch, Stopping
from .served import Served
from .steps import Steps
from .writer import Write, Writer

T = TypeVar("T")

READ_ONLY = "the service is read-only: it was started without --writable"

_STREAM_ROWS = 1 << 16  # in one message of a stream of entries


class Backend:
    def __init__(self, served: Served, desk: Desk, latch: Latch, steps: Steps, writer: Writer | None) -> None:
        self._team = served.table._team
        self._reads_directly = served.needs_no_mpi
        self._desk = desk
        self._latch = latch
        self._steps = steps
        self._writer = writer
        self._description: dict[str, Any] | None = None
        self._announced = threading.Event()

    def announce(self, description: dict[str, Any] | None) -> None:
        """For the main thread, once all listeners are up; and with None when they stop."""
        self._description = description
        self._announced.set()

    def description(self) -> dict[str, Any]:
        self._announced.wait()
        description = self._description
        if description is None:
            raise Stopping
        return description

    def read(self, lookup: Callable[[Any], T], keys: Any) -> T:
        if not self._reads_directly:
            return self._desk.leave(partial(lookup, keys)).result()
        with self._latch:
            return lookup(keys)

    # Only the first listener does the rest.

    def write(self, write: Write) -> Any:
        self._need_writer()
        return self._desk.leave(write).result()

    def checkpoint(self) -> None:
        self._desk.leave(self._need_writer().checkpoint).result()

    def size(self) -> int:
        return self._order("size")

    def entries(self) -> Iterator[pa.RecordBatch]:
        scan = self._order("begin scan")
        try:
            for owner in range(self._team.size):
                while (batch := self._order("next batch", scan, owner)) is not None:
                    for start in range(0, batch.num_rows, _STREAM_ROWS):
                        yield batch.slice(start, _STREAM_ROWS)
        finally:
            self._desk.leave(partial(self._steps.order, "end scan", scan))

    def _order(self, name: str, *arguments: Any) -> Any:
        self._need_first()
        return self._desk.leave(partial(self._steps.order, name, *arguments)).result()

    def _need_writer(self) -> Writer:
        if self._writer is None:
            if self.description()["writable"]:
                self._need_first()
            raise UsageError(READ_ONLY)
        return self._writer

    def _need_first(self) -> None:
        if self._team.rank != 0:
            raise UsageError(f"this listener only finds keys: ask the first, {self.description()['listeners'][0]}")
