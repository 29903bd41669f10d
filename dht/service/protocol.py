"""What a service and its clients agree on: the limits, the commands, and the columns of requests and replies."""

import json
from dataclasses import asdict, dataclass

import numpy as np
import pyarrow as pa

from ...errors import UsageError
from ..local.native import Array

VERSION = 1  # rises only with a change that an earlier client cannot live with

REQUEST_ROWS = 1_000_000  # of a read. A client splits a longer one
REQUEST_BYTES = 64 << 20
WRITE_BYTES = 256 << 20  # larger, because a write is whole or nothing, and so cannot be split
REPLY_BYTES = 512 << 20  # of the strings in one reply

READS = ("find", "count", "get")
WRITES = ("put", "setdefault", "remove")
ENTRIES = b"entries"  # the ticket for the whole table

# The first byte of a message of `get`. Flight drops an empty message, and a key or a value may be empty.
PRESENT = b"\1"
ABSENT = b"\0"

# The binary details of an error, which tell a client its kind.
BAD_REQUEST = b"bad request"
REPLY_TOO_LARGE = b"reply too large"


class ReplyTooLarge(UsageError):
    """A read that has to be asked for in smaller parts."""


@dataclass(frozen=True)
class Command:
    """What a Flight descriptor asks for: a verb alone, or these fields as a JSON object."""

    verb: str
    combine: str = "replace"  # for `put`
    each: bool = False  # the stream stays open, and each batch is a request of its own
    service: str = ""  # if given, the id that the service must have: a port may have passed to another

    def encode(self) -> bytes:
        return json.dumps(asdict(self)).encode()

    @classmethod
    def decode(cls, text: bytes) -> "Command":
        if not text.lstrip().startswith(b"{"):
            return cls(text.decode(errors="replace"))
        try:
            fields = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise UsageError(f"the command is not JSON: {error}") from None
        defaults = asdict(cls(""))
        for name, value in fields.items():
            if name not in defaults:
                raise UsageError(f"a command has no field {name!r}, only {', '.join(defaults)}")
            if type(value) is not type(defaults[name]):
                raise UsageError(f"a command's {name} cannot be {json.dumps(value)}")
        return cls(**(defaults | fields))


def batch_of(**columns: pa.Array) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))


def flags_to_arrow(flags: Array) -> pa.Array:
    """As `pa.array`, which would load pandas to ask whether these are its."""
    bits = np.packbits(flags, bitorder="little")
    return pa.Array.from_buffers(pa.bool_(), len(flags), [None, pa.py_buffer(bits)])


def flags_from_arrow(column: pa.Array) -> Array:
    if not len(column):
        return np.zeros(0, bool)
    bits = np.frombuffer(column.buffers()[1], np.uint8)
    flags = np.unpackbits(bits, count=column.offset + len(column), bitorder="little")
    return flags[column.offset :].view(bool)
