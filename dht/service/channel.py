"""A client's connection to one listener. Any number of threads may share it."""

import json
import math
import re
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa
from pyarrow import flight

from ...errors import ContigoError, UsageError
from . import protocol

_SAFE_FOR_TOKENS = re.compile(r"grpc\+tls://|grpc(\+tcp)?://(127\.0\.0\.1|localhost):\d+$")
# gRPC has deadlines only for whole calls. So a stream takes requests for a short while, and has the time-out on top.
_REUSE_SECONDS = 2.0
_REUSE_SHARE = 0.25  # of the time-out, if that is less


class Unreachable(ContigoError):
    """The listener did not answer, or not as a part of this service."""


class _Stream:
    """An open DoExchange that answers each message with one. It costs a third of what a new call does."""

    def __init__(self, client: flight.FlightClient, command: bytes, options: flight.FlightCallOptions) -> None:
        self._writer, self._reader = client.do_exchange(flight.FlightDescriptor.for_command(command), options)
        self._has_schema = False
        self.opened = time.monotonic()

    def ask(self, request: pa.RecordBatch | bytes) -> flight.FlightStreamChunk:
        try:
            if isinstance(request, bytes):
                self._writer.write_metadata(request)
            else:
                if not self._has_schema:
                    self._writer.begin(request.schema)
                    self._has_schema = True
                self._writer.write_batch(request)
            return self._reader.read_chunk()
        except StopIteration:
            self._writer.close()  # which raises the service's error, if it gave one
            raise flight.FlightUnavailableError("the service ended the stream") from None

    def close(self) -> None:
        self._reader.cancel()
        with suppress(pa.ArrowException, OSError):
            self._writer.close()


class Channel:
    def __init__(self, address: str, token: str | None, tls_roots: bytes | None, timeout: float | None) -> None:
        if token and not _SAFE_FOR_TOKENS.match(address):
            raise UsageError(f"{address}: a token goes to another machine only over grpc+tls://")
        self.address = address
        headers = [(b"authorization", f"Bearer {token}".encode())] if token else []
        self._reuse_seconds = _REUSE_SECONDS if timeout is None else min(_REUSE_SECONDS, _REUSE_SHARE * timeout)
        stream_timeout = None if timeout is None else timeout + self._reuse_seconds
        self._options = flight.FlightCallOptions(timeout=timeout, headers=headers)
        self._stream_options = flight.FlightCallOptions(timeout=stream_timeout, headers=headers)
        self._patient_options = flight.FlightCallOptions(headers=headers)

        # gRPC honours http_proxy even for loopback, and without TLS a proxy would see the token and the data.
        settings = [] if address.startswith("grpc+tls://") else [("grpc.enable_http_proxy", 0)]
        with self._calling():
            self._client = flight.connect(address, tls_root_certs=tls_roots, generic_options=settings)
        self._idle: dict[bytes, list[_Stream]] = {}  # by their command; a stream that is in use is in no list
        self.close = weakref.finalize(self, _close, self._client, self._idle)

    def action(self, name: str, patient: bool = False) -> dict[str, Any]:
        with self._calling():
            (reply,) = self._client.do_action(name, self._patient_options if patient else self._options)
        return json.loads(reply.body.to_pybytes())

    def ask(self, command: bytes, request: pa.RecordBatch | bytes, tries: int = 1) -> flight.FlightStreamChunk:
        """One request, on a stream that stays open for the next.

        A connection to a service that has been restarted may show that it is dead only now. `tries` is for that.
        """
        idle = self._idle.setdefault(command, [])
        stream = _fresh_one(idle, time.monotonic() - self._reuse_seconds)
        try:
            stream = stream or _Stream(self._client, command, self._stream_options)
            reply = stream.ask(request)
        except BaseException as error:
            if stream is not None:
                stream.close()
            if isinstance(error, flight.FlightUnavailableError):
                _close_streams(self._idle)
                if tries > 1:
                    return self.ask(command, request, tries - 1)
            with self._calling():
                raise
        idle.append(stream)
        return reply

    def ask_once(self, command: bytes, request: pa.RecordBatch) -> pa.Table:
        """One request in a call of its own, which is all that the first release understands."""
        with self._calling():
            writer, reader = self._client.do_exchange(flight.FlightDescriptor.for_command(command), self._options)
            with writer:
                writer.begin(request.schema)
                writer.write_batch(request)
                writer.done_writing()
                return reader.read_all()

    def stream(self, ticket: bytes) -> Iterator[pa.RecordBatch]:
        """It has no time-out, since it goes at its reader's pace."""
        with self._calling():
            reader = self._client.do_get(flight.Ticket(ticket), self._patient_options)
            try:
                for chunk in reader:
                    yield chunk.data
            finally:
                reader.cancel()

    @contextmanager
    def _calling(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError) as error:
            cause = re.split(r"\. (?:Detail|gRPC client debug context|Client context)", str(error))[0]
            raise _kind_of(error)(f"{self.address}: {cause.split('with message: ')[-1]}") from error


def _fresh_one(idle: list[_Stream], opened_since: float) -> _Stream | None:
    """Take a stream that is young enough, and close the older ones that come before it."""
    while True:
        try:
            stream = idle.pop()
        except IndexError:
            return None
        if stream.opened >= opened_since:
            return stream
        stream.close()


def _kind_of(error: Exception) -> type[ContigoError]:
    if isinstance(
        error, flight.FlightUnavailableError | flight.FlightUnauthenticatedError | flight.FlightTimedOutError
    ):
        return Unreachable
    kinds = {protocol.BAD_REQUEST: UsageError, protocol.REPLY_TOO_LARGE: protocol.ReplyTooLarge}
    return kinds.get(getattr(error, "extra_info", b""), ContigoError)


def _close_streams(idle: dict[bytes, list[_Stream]]) -> None:
    for streams in list(idle.values()):
        _fresh_one(streams, opened_since=math.inf)


def _close(client: flight.FlightClient, idle: dict[bytes, list[_Stream]]) -> None:
    _close_streams(idle)
    client.close()
