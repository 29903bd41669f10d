"""A client for `contigo serve`. It needs PyArrow, and no MPI."""

import ast
import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .dht.local.native import Array
from .dht.local.routing import slices
from .dht.service import protocol
from .dht.service.channel import Channel, Unreachable
from .dht.service.protocol import Command, ReplyTooLarge, batch_of, flags_from_arrow
from .dht.values.answers import spread
from .dht.values.arrow import strings_from_arrow, strings_to_arrow
from .dht.values.columns import AnyCodec, Codec, codec_described
from .dht.values.wire import Wire
from .errors import ContigoError, UsageError

__all__ = ["Client"]

_MISSING = object()
_FOUND = np.array([True])
_NOT_FOUND = np.array([False])
_STRING_OVERHEAD = 16  # bytes, at most, that a k-mer's offset and padding add to a request


class Client:
    """The calls of `HashMap`, on a table that a service holds. Threads may share one client.

    `address` is what the server logged, or HOST:PORT. `tls_roots` are PEM certificates to trust.
    """

    def __init__(
        self, address: str, *, token: str | None = None, tls_roots: bytes | None = None, timeout: float = 60.0
    ) -> None:
        scheme = "grpc+tls" if tls_roots else "grpc"
        self.address = address if "://" in address else f"{scheme}://{address}"
        self._given = Channel(self.address, token, tls_roots, timeout)
        self.description: dict[str, Any] = self._given.action("describe")
        self.k: int = self.description["k"]  # None unless it is a k-mer table

        self._channels = [Channel(listener, token, tls_roots, timeout) for listener in self._other_listeners()]
        self._channels.insert(self.description.get("listener", 0), self._given)
        self._first = self._channels[0]  # it takes the writes
        self._readers = self._channels  # those that have not failed
        self._turns = itertools.count(os.getpid())  # clients that read once do not all go to the same listener
        self._commands: dict[tuple[str, str, bool], bytes] = {}

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        for channel in self._channels:
            channel.close()

    @property
    def key_dtype(self) -> np.dtype[Any]:
        return self._key.dtype

    @property
    def value_dtype(self) -> np.dtype[Any]:
        return self._value.dtype

    # Reads. Any number of keys is split into requests within the service's limits.

    def find(self, keys: Any) -> tuple[Array, Array]:
        """Each key's value, zero or empty if it is absent, and whether it was found."""
        if self._is_one_key(keys):
            return self._find_one(keys[0])
        sought, possible = self._key.accept_sought(keys)
        values = []
        found = []
        for reply in self._read_in_parts("find", batch_of(key=self._key_wire.to_arrow(sought))):
            values.append(self._value_wire.present(reply["value"]))
            found.append(flags_from_arrow(reply["found"]))
        return self._spread_values(_joined(values), possible), spread(_joined(found), possible)

    def contains(self, keys: Any) -> Array:
        return self.find(keys)[1]

    def count(self, kmers: Sequence[str] | Sequence[bytes] | pa.Array) -> NDArray[np.uint32]:
        """For a k-mer table: the count of each k-mer, 0 if it is absent."""
        if self.k is None:
            raise UsageError(f"{self.address}: it serves no k-mer table: use find")
        column = kmers if isinstance(kmers, pa.Array) else pa.array(kmers, pa.string())
        step = min(self.description["request_rows"], self.description["request_bytes"] // (self.k + _STRING_OVERHEAD))
        counts = np.empty(len(column), np.uint32)
        for run in slices(len(column), step):
            if "listeners" in self.description:
                text = strings_to_arrow(*strings_from_arrow(column[run]), pa.large_string())  # a stream has one type
                reply = self._read("count", batch_of(kmer=text)).data
            else:
                reply = self._given.ask_once(b"count", batch_of(kmer=column[run]))
            counts[run] = reply["count"].to_numpy()
        return counts

    def size(self) -> int:
        """The number of entries."""
        return self._first.action("size")["size"] if "listeners" in self.description else self.description["kmers"]

    def batches(self) -> Iterator[tuple[Array, Array]]:
        """All keys and values, as a stream. A key that nobody adds or removes meanwhile comes exactly once."""
        for batch in self._first.stream(protocol.ENTRIES):
            yield self._key_wire.present(batch["key"]).copy(), self._value_wire.present(batch["value"]).copy()

    def items(self) -> tuple[Array, Array]:
        """All keys and all values: `batches`, end to end."""
        keys = [self._key.present(self._key.accept([]))]
        values = [self._no_values]
        for more_keys, more_values in self.batches():
            keys.append(more_keys)
            values.append(more_values)
        return _joined(keys), _joined(values)

    # Writes. Each is one request, is on disk when it returns, and is never sent twice.

    def put(self, keys: Any, values: Any, *, combine: str = "replace") -> None:
        """`combine` says what a key that is already there gets: "replace", "keep", "add", "min", "max" or "or"."""
        self._value.combinable_fields(combine)
        self._write("put", self._entries(keys, values), combine)

    def setdefault(self, keys: Any, values: Any) -> tuple[Array, Array]:
        """Store the values of absent keys. Returns each key's stored value, and whether this entry created it."""
        reply = self._write("setdefault", self._entries(keys, values))
        return self._value_wire.present(reply["value"]).copy(), flags_from_arrow(reply["created"])

    def remove(self, keys: Any) -> Array:
        """Returns which entries removed their key."""
        sought, possible = self._key.accept_sought(keys)
        reply = self._write("remove", batch_of(key=self._key_wire.to_arrow(sought)))
        return spread(flags_from_arrow(reply["removed"]), possible)

    def checkpoint(self) -> None:
        """Have the service rewrite its table's file and drop its log. It waits as long as that takes."""
        self._first.action("checkpoint", patient=True)

    # One key, as in a dict

    def get(self, key: Any, default: Any = None) -> Any:
        packed = self._get(key)
        return default if packed is None else self._value.unpack_one(packed)

    def __getitem__(self, key: Any) -> Any:
        value = self.get(key, _MISSING)
        if value is _MISSING:
            raise KeyError(key)
        return value

    def __contains__(self, key: Any) -> bool:
        return self._get(key) is not None

    def __setitem__(self, key: Any, value: Any) -> None:
        self.put([key], [value])

    def __delitem__(self, key: Any) -> None:
        if not self.remove([key])[0]:
            raise KeyError(key)

    __iter__ = None  # or else Python would iterate by asking for the keys 0, 1, 2...

    # Conversions

    @cached_property
    def _key(self) -> AnyCodec:
        return self._codec("key")

    @cached_property
    def _value(self) -> AnyCodec:
        return self._codec("value")

    @cached_property
    def _key_wire(self) -> Wire:
        return Wire(self._key)

    @cached_property
    def _value_wire(self) -> Wire:
        return Wire(self._value)

    @cached_property
    def _no_values(self) -> Array:
        return self._value.present(self._value.accept([]))

    def _codec(self, role: str) -> AnyCodec:
        if role not in self.description:
            raise ContigoError(f"{self.address}: this service is of an earlier release, which answers only count")
        return codec_described(ast.literal_eval(self.description[role]), role)

    def _entries(self, keys: Any, values: Any) -> pa.RecordBatch:
        accepted_keys = self._key.accept(keys)
        accepted_values = self._value.accept(values, len(accepted_keys))
        return batch_of(key=self._key_wire.to_arrow(accepted_keys), value=self._value_wire.to_arrow(accepted_values))

    def _spread_values(self, values: Array, possible: Array | None) -> Array:
        result = spread(values, possible)
        if possible is not None and result.dtype == object:
            result[~possible] = self._value.unpack_one(b"")
        return result

    def _is_one_key(self, keys: Any) -> bool:
        """Whether this is a batch of one, whose item converts by itself just as it would in the batch."""
        if type(keys) is np.ndarray:
            return keys.shape == (1,) and keys.dtype == self._key.dtype
        return type(keys) is list and len(keys) == 1

    def _find_one(self, key: Any) -> tuple[Array, Array]:
        packed = self._get(key)
        found = (_NOT_FOUND if packed is None else _FOUND).copy()
        codec = self._value
        if not isinstance(codec, Codec):
            return np.array([codec.unpack_one(packed or b"")], object), found
        values = np.frombuffer(packed or bytes(codec.packed.itemsize), codec.packed, 1)
        return values.astype(self._no_values.dtype), found

    # Requests

    def _get(self, key: Any) -> bytes | None:
        """One key's packed value."""
        packed = self._key.pack_sought(key)
        if packed is None:
            return None
        reply = self._read("get", protocol.PRESENT + packed).app_metadata.to_pybytes()
        return None if reply == protocol.ABSENT else reply[1:]

    def _other_listeners(self) -> list[str]:
        listeners = self.description.get("listeners", [])  # the first release names none
        return [address for number, address in enumerate(listeners) if number != self.description["listener"]]

    def _read_in_parts(self, verb: str, request: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
        """Halve a request for as long as it, or its reply, is too large."""
        rows = request.num_rows
        if rows <= 1:
            yield self._read(verb, request).data
            return
        most_bytes = self.description["request_bytes"] // 2  # a slice may be sent with padding
        if rows <= self.description["request_rows"] and request.nbytes <= most_bytes:
            with suppress(ReplyTooLarge):
                yield self._read(verb, request).data
                return
        yield from self._read_in_parts(verb, request.slice(0, rows // 2))
        yield from self._read_in_parts(verb, request.slice(rows // 2))

    def _read(self, verb: str, request: pa.RecordBatch | bytes) -> Any:
        """Listeners take turns. One that cannot be reached, as through a tunnel to the first alone, loses its turn."""
        readers = self._readers
        channel = readers[next(self._turns) % len(readers)]
        if channel is not self._given:
            try:
                return channel.ask(self._command(channel, verb), request)
            except Unreachable:
                self._readers = [reader for reader in readers if reader is not channel]
        return self._given.ask(self._command(self._given, verb), request, tries=2)

    def _write(self, verb: str, request: pa.RecordBatch, combine: str = "replace") -> pa.RecordBatch:
        rows = self.description["write_rows"]
        size = self.description["write_bytes"]
        if request.num_rows > rows or request.get_total_buffer_size() > size:
            raise UsageError(f"a write is whole or nothing, and is limited to {rows:,} rows and {size:,} bytes")
        return self._first.ask(self._command(self._first, verb, combine), request).data

    def _command(self, channel: Channel, verb: str, combine: str = "replace") -> bytes:
        """An address that the user gave may be that of a restarted service. One that was learnt must be this one's."""
        is_learnt = channel is not self._given
        known = verb, combine, is_learnt
        if known not in self._commands:
            service = self.description["service"] if is_learnt else ""
            self._commands[known] = Command(verb, combine, each=True, service=service).encode()
        return self._commands[known]


def _joined(arrays: list[Array]) -> Array:
    """A new array that users may write to. NumPy would otherwise choose its own byte order and padding."""
    return np.concatenate(arrays, dtype=arrays[0].dtype)
