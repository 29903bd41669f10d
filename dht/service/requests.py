"""From a request's record batch to its reply's. This runs on Flight's threads, so that bad input stops there."""

import re
from typing import NamedTuple

import pyarrow as pa

from ...errors import UsageError
from ..local.routing import Ragged
from ..replay import REMOVE, ChangeCodec
from ..values.answers import spread
from ..values.arrow import strings_from_arrow
from ..values.columns import Codec
from . import protocol
from .backend import Backend
from .protocol import Command, batch_of, flags_to_arrow
from .served import Served
from .writer import Write

# A small array of one of these types can stand for a huge one.
_ENCODED_TYPES = re.compile(r"dictionary<|run_end_encoded<|_view\b")
_COLUMNS = {
    "count": ["kmer"],
    "find": ["key"],
    "remove": ["key"],
    "put": ["key", "value"],
    "setdefault": ["key", "value"],
}
_NO_COLUMNS = batch_of()
_LEAST_ROW_BYTES = 16  # what a row of a write counts for, however narrow, since it takes two words in the table


class Limit(NamedTuple):
    rows: int
    size: int

    def check(self, rows: int, size: int) -> None:
        if rows > self.rows or size > self.size:
            raise UsageError(f"a request is limited to {self.rows:,} rows and {self.size:,} bytes")


class Requests:
    def __init__(self, served: Served, backend: Backend) -> None:
        self._served = served
        self._backend = backend
        self._changes = ChangeCodec(served.key, served.value)
        self._key = self._changes.key
        self._value = self._changes.value
        self._packed_key_bytes = 8 * served.key.words if isinstance(served.key, Codec) else None
        self.schema = self._changes.schema

        # Rows are limited by their width in the table, which may be far more than they took on the wire.
        row_bytes = max(served.key.dtype.itemsize + served.value.dtype.itemsize, _LEAST_ROW_BYTES)
        read_rows = min(protocol.REQUEST_ROWS, protocol.REPLY_BYTES // row_bytes)
        self.read_limit = Limit(max(read_rows, 1), protocol.REQUEST_BYTES)
        self.write_limit = Limit(max(protocol.WRITE_BYTES // row_bytes, 1), protocol.WRITE_BYTES)

    def limit_of(self, command: Command) -> Limit:
        return self.write_limit if command.verb in protocol.WRITES else self.read_limit

    def check_schema(self, command: Command, schema: pa.Schema) -> None:
        for name in _COLUMNS[command.verb]:
            if schema.names.count(name) != 1:
                raise UsageError(f"a request to {command.verb} needs one column named {name}")
            kind = schema.field(name).type
            if _ENCODED_TYPES.search(str(kind)):
                raise UsageError(f"the column {name} is {kind}: cast it to a plain type")

    def answer(self, command: Command, request: pa.RecordBatch | pa.Table) -> pa.RecordBatch:
        match command.verb:
            case "find":
                return self._find(request["key"])
            case "count":
                return self._count(request["kmer"])
            case "remove":
                return self._remove(request["key"])
            case "setdefault":
                stored, created = self._backend.write(Write("setdefault", self._changes.accept("keep", request)))
                return batch_of(value=self._value.to_arrow(stored), created=flags_to_arrow(created))
        self._backend.write(Write("put", self._changes.accept(command.combine, request)))
        return _NO_COLUMNS

    def get(self, message: bytes) -> bytes:
        """One key as its packed bytes, which spares both ends the making of Arrow arrays."""
        size = self._packed_key_bytes
        key = message[1:]
        if not message.startswith(protocol.PRESENT):
            raise UsageError("a message to get is the byte 1 and then a key")
        if size is not None and len(key) != size:
            raise UsageError(f"get needs a key of {size} bytes, not {len(key)}")
        value = self._backend.read(self._served.get, key)
        return protocol.ABSENT if value is None else protocol.PRESENT + value

    def _find(self, column: pa.Array) -> pa.RecordBatch:
        keys, possible = self._key.accept_sought(column)
        values, found = self._backend.read(self._served.find, keys)
        values = spread(values, possible)
        found = spread(found, possible)
        return batch_of(value=self._value.to_arrow(values), found=flags_to_arrow(found))

    def _count(self, column: pa.Array) -> pa.RecordBatch:
        counts, _ = self._backend.read(self._served.find, Ragged(*strings_from_arrow(column)))
        return batch_of(count=self._value.to_arrow(counts))

    def _remove(self, column: pa.Array) -> pa.RecordBatch:
        keys, possible = self._key.accept_sought(column)
        removed = self._backend.write(Write("remove", self._changes.encode(REMOVE, keys, None)))
        return batch_of(removed=flags_to_arrow(spread(removed, possible)))
