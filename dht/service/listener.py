"""Flight's verbs on one rank. Flight gives each call a thread of its own, so a slow client holds up no other."""

import json
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
from pyarrow import flight

from ...errors import ContigoError, UsageError
from . import protocol
from .backend import READ_ONLY, Backend
from .connections import StallWatch, hang_up
from .desk import Stopping
from .endpoint import Endpoint, TokenCheck
from .protocol import Command, ReplyTooLarge
from .requests import Requests
from .served import Served

_GRACE_SECONDS = 0.25  # for replies on their way when the service stops
_HANG_UP_SECONDS = 3.0  # and then for the threads of the calls that were cut off
_LONGEST_ERROR = 400  # characters. gRPC loses a status of more than 8 kB, and a message may quote the request
_ACTIONS = {
    "describe": "what is served, where, and the limits of a request, as JSON",
    "size": "the number of entries, as JSON",
    "checkpoint": "rewrite the table's file and drop its log",
}


class Listener(flight.FlightServerBase):
    def __init__(self, endpoint: Endpoint, served: Served, backend: Backend) -> None:
        self._served = served
        self._backend = backend
        self._requests = Requests(served, backend)
        self._stalls = StallWatch(endpoint.stall_seconds)
        try:
            super().__init__(
                endpoint.address(endpoint.port),
                tls_certificates=[endpoint.tls] if endpoint.tls else None,
                middleware={"token": TokenCheck(endpoint.token)} if endpoint.token else None,
            )
        except (pa.ArrowException, OSError) as error:
            cause = "is the port in use, or the certificate unreadable?" if endpoint.tls else "is the port in use?"
            raise ContigoError(f"{endpoint.address(endpoint.port)}: cannot listen: {cause}") from error

    def hang_up_on_stalled(self) -> None:
        self._stalls.hang_up_on_stalled(self.port)

    def stop(self) -> None:
        """Flight waits for every call to end, which an open stream never does by itself."""
        port = self.port
        closing = threading.Thread(target=self.shutdown, daemon=True)
        closing.start()
        closing.join(_GRACE_SECONDS)
        if closing.is_alive():
            hang_up(port)
            closing.join(_HANG_UP_SECONDS)
        if closing.is_alive():
            self._forget_at_exit()

    def _forget_at_exit(self) -> None:
        """PyArrow would wait for the same calls again."""
        for reference in weakref.getweakrefs(self):
            if isinstance(reference.__callback__, weakref.finalize):
                reference.__callback__.detach()

    # What is served

    def list_actions(self, context: Any) -> list[tuple[str, str]]:
        return list(_ACTIONS.items())

    def do_action(self, context: Any, action: flight.Action) -> list[bytes]:
        with _one_line_errors():
            if action.type not in _ACTIONS:
                raise UsageError(f"there is no action {action.type!r}, only {', '.join(_ACTIONS)}")
            result: dict[str, Any] = {}
            if action.type == "describe":
                result = self._describe()
            elif action.type == "size":
                result["size"] = self._backend.size()
            else:
                self._backend.checkpoint()
            return [json.dumps(result).encode()]

    def list_flights(self, context: Any, criteria: bytes) -> list[flight.FlightInfo]:
        return [self.get_flight_info(context, flight.FlightDescriptor.for_command(protocol.ENTRIES))]

    def get_schema(self, context: Any, descriptor: flight.FlightDescriptor) -> flight.SchemaResult:
        return flight.SchemaResult(self._requests.schema)

    def get_flight_info(self, context: Any, descriptor: flight.FlightDescriptor) -> flight.FlightInfo:
        """There is one table, whatever the descriptor says."""
        unknown = -1
        with _one_line_errors():
            description = self._backend.description()
            is_first = description["listener"] == 0
            locations = [] if is_first else description["listeners"][:1]  # none means "here"
            rows = self._backend.size() if is_first else unknown
            endpoint = flight.FlightEndpoint(protocol.ENTRIES, locations)
            return flight.FlightInfo(self._requests.schema, descriptor, [endpoint], rows, unknown)

    def _describe(self) -> dict[str, Any]:
        return {
            **self._served.details,
            **self._backend.description(),
            "key": repr(self._served.key.description),
            "value": repr(self._served.value.description),
            "protocol_version": protocol.VERSION,
            "request_rows": self._requests.read_limit.rows,
            "request_bytes": self._requests.read_limit.size,
            "write_rows": self._requests.write_limit.rows,
            "write_bytes": self._requests.write_limit.size,
        }

    # Reading and writing

    def do_get(self, context: Any, ticket: flight.Ticket) -> flight.GeneratorStream:
        def batches() -> Iterator[pa.RecordBatch]:
            with _one_line_errors():
                yield from self._backend.entries()

        with _one_line_errors():
            if ticket.ticket != protocol.ENTRIES:
                raise UsageError(f"there is no ticket {ticket.ticket!r}, only {protocol.ENTRIES!r}")
            return flight.GeneratorStream(self._requests.schema, batches())

    def do_put(self, context: Any, descriptor: flight.FlightDescriptor, reader: Any, writer: Any) -> None:
        with _one_line_errors():
            command = self._command(descriptor, "put", protocol.WRITES)
            for request in self._receive(context, command, reader):
                self._requests.answer(command, request)
                writer.write(pa.py_buffer(json.dumps({"rows": request.num_rows}).encode()))

    def do_exchange(self, context: Any, descriptor: flight.FlightDescriptor, reader: Any, writer: Any) -> None:
        with _one_line_errors():
            verbs = [verb for verb in protocol.READS if verb != "count" or self._served.answers_count]
            command = self._command(descriptor, "find", (*verbs, *protocol.WRITES))
            if command.verb == "get":
                return self._answer_single_keys(reader, writer)
            for number, request in enumerate(self._receive(context, command, reader)):
                reply = self._requests.answer(command, request)
                if number == 0:
                    writer.begin(reply.schema)
                writer.write_batch(reply)

    def _answer_single_keys(self, reader: Any, writer: Any) -> None:
        for chunk in reader:
            message = chunk.app_metadata
            if message is None:
                raise UsageError("a message to get has its key in app_metadata, and no record batch")
            self._requests.read_limit.check(1, message.size)
            writer.write_metadata(self._requests.get(message.to_pybytes()))

    def _command(self, descriptor: flight.FlightDescriptor, default: str, verbs: tuple[str, ...]) -> Command:
        """Whatever can be refused is refused here, before the request's data is taken in."""
        text = descriptor.command or b""
        if "count" in verbs and not _is_command(text, verbs):  # the first release never looked at the descriptor
            return Command("count")
        command = Command.decode(text) if text else Command(default)
        description = self._backend.description()
        if command.service not in ("", description["service"]):
            raise Stopping("another service has this port now")
        if command.verb not in verbs:
            raise UsageError(f"the verb must be one of {', '.join(verbs)}; not {command.verb!r}")
        if command.verb in protocol.WRITES and not description["writable"]:
            raise UsageError(READ_ONLY)
        if command.verb == "put":
            self._served.value.combinable_fields(command.combine)
        elif command.combine != "replace":
            raise UsageError(f"combine is for put, not for {command.verb}")
        return command

    def _receive(self, context: Any, command: Command, reader: Any) -> Iterable[pa.RecordBatch | pa.Table]:
        """The checked requests of one call."""
        return self._receive_each(command, reader) if command.each else [self._receive_whole(context, command, reader)]

    def _receive_each(self, command: Command, reader: Any) -> Iterator[pa.RecordBatch]:
        limit = self._requests.limit_of(command)
        batches = (batch for batch, _ in reader if batch is not None)
        for number, batch in enumerate(batches):
            if number == 0:
                self._requests.check_schema(command, batch.schema)
            limit.check(batch.num_rows, batch.get_total_buffer_size())
            batch.validate(full=True)
            yield batch

    def _receive_whole(self, context: Any, command: Command, reader: Any) -> pa.Table:
        limit = self._requests.limit_of(command)
        parts = []
        rows = 0
        size = 0
        for batch in self._until_finished(context, reader):
            rows += batch.num_rows
            size += batch.get_total_buffer_size()
            limit.check(rows, size)
            batch.validate(full=True)
            if batch.num_rows:
                parts.append(batch)
        try:
            schema = reader.schema
        except OSError:
            raise UsageError("the request ended before it had sent a schema") from None
        self._requests.check_schema(command, schema)
        return pa.Table.from_batches(parts, schema)

    def _until_finished(self, context: Any, reader: Any) -> Iterator[pa.RecordBatch]:
        while True:
            with self._stalls.waiting_for(context.peer()):
                chunk = next(reader, None)
            if chunk is None:
                break
            if chunk.data is not None:
                yield chunk.data
        if context.is_cancelled():  # to the reader, a client that has died looks like one that has finished
            raise UsageError("the request was cut off")


def _is_command(text: bytes, verbs: tuple[str, ...]) -> bool:
    return text.decode(errors="replace") in verbs or b'"verb"' in text


@contextmanager
def _one_line_errors() -> Iterator[None]:
    """Flight would send a traceback for any exception but its own."""
    try:
        yield
    except Stopping as error:
        raise flight.FlightUnavailableError(str(error)) from None
    except ReplyTooLarge as error:
        raise flight.FlightServerError(str(error), protocol.REPLY_TOO_LARGE) from None
    except ValueError as error:
        raise flight.FlightServerError(_one_line(error), protocol.BAD_REQUEST) from None
    except Exception as error:
        raise flight.FlightServerError(_one_line(error)) from None


def _one_line(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "the service is out of memory"
    line = str(error).partition("\n")[0] or type(error).__name__
    return "".join(letter if letter.isprintable() else "?" for letter in line[:_LONGEST_ERROR])
