"""Streams of all entries. Each rank keeps its place in its own part, and hands rank 0 one batch at a time."""

from collections.abc import Iterator

import pyarrow as pa

from ...errors import ContigoError
from ..rma.team import Team
from .protocol import batch_of
from .served import Served

MOST_SCANS = 16  # at a time. Each may come to hold a copy of the table, so one more ends that which has waited longest


class Scans:
    """Every method is collective, so that all ranks know the same scans."""

    def __init__(self, team: Team, served: Served) -> None:
        self._team = team
        self._served = served
        self._places: dict[int, Iterator[pa.RecordBatch]] = {}  # by the scan's number, the longest unused first
        self._begun = 0

    def begin(self) -> int:
        if len(self._places) == MOST_SCANS:
            self.end(next(iter(self._places)))
        self._begun += 1
        self._places[self._begun] = self._own_batches()
        return self._begun

    def next_batch(self, scan: int, owner: int) -> pa.RecordBatch | None:
        """On rank 0, the owner's next batch, or None when it has no more."""
        if scan not in self._places:
            raise ContigoError(f"this stream of entries was left unread while {MOST_SCANS} others were in use")
        place = self._places[scan] = self._places.pop(scan)
        batch = next(place, None) if self._team.rank == owner else None
        if owner == 0:
            return batch
        batches = self._team.gather(batch)
        return batches[owner] if batches else None

    def end(self, scan: int) -> None:
        self._places.pop(scan, None)

    def detach(self) -> None:
        """Copy what each scan has yet to send, because the table may be about to move."""
        for scan, place in self._places.items():
            self._places[scan] = iter(list(place))

    def _own_batches(self) -> Iterator[pa.RecordBatch]:
        for keys, values in self._served.entries():
            yield batch_of(key=self._served.key.to_arrow(keys), value=self._served.value.to_arrow(values))
