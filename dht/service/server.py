"""An Arrow Flight service on rank 0, for data that stays spread over all ranks.

A request is one DoExchange: the client writes record batches and closes its side, and the server writes one
table back. The action "describe" returns JSON about the service. Flight's threads only queue the requests:
the main thread answers them, since only it may call MPI.
"""

import hmac
import json
import logging
import queue
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyarrow import flight

from ...errors import ContigoError, UsageError
from ..rma.team import Team

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
REQUEST_ROWS, REQUEST_BYTES = 1_000_000, 64 << 20
PROTOCOL_VERSION = 1
_IDLE_SECONDS = 0.05
_GRACE_SECONDS = 1.0  # for replies in flight when the service stops


@dataclass(frozen=True)
class Endpoint:
    host: str = LOOPBACK
    port: int = 0
    token: str | None = None
    tls: tuple[bytes, bytes] | None = None  # a certificate chain and its key, as PEM

    def __post_init__(self) -> None:
        if self.host not in (LOOPBACK, "localhost") and not (self.token and self.tls):
            raise UsageError(f"to listen on {self.host}, give a token, --tls-cert and --tls-key")
        if not 0 <= self.port < 1 << 16:
            raise UsageError(f"{self.port} is not a port number")
        if self.token is not None and not (self.token and self.token.isascii() and self.token.isprintable()):
            raise UsageError("the token must be one line of printable ASCII")

    def address(self, port: int) -> str:
        host = LOOPBACK if self.host == "localhost" else f"[{self.host}]" if ":" in self.host else self.host
        return f"{'grpc+tls' if self.tls else 'grpc'}://{host}:{port}"


class _TokenCheck(flight.ServerMiddlewareFactory):
    def __init__(self, token: str) -> None:
        self._expected = f"Bearer {token}".encode()

    def start_call(self, info: Any, headers: dict[str, list[str]]) -> None:
        if not hmac.compare_digest("".join(headers.get("authorization", [])).encode(), self._expected):
            raise flight.FlightUnauthenticatedError("the token is missing or wrong")


class _Server(flight.FlightServerBase):
    def __init__(self, endpoint: Endpoint, description: dict[str, Any]) -> None:
        self.requests: queue.SimpleQueue[tuple[pa.Table, Future[pa.Table]]] = queue.SimpleQueue()
        limits = {"protocol_version": PROTOCOL_VERSION, "request_rows": REQUEST_ROWS, "request_bytes": REQUEST_BYTES}
        self._description, self._lock, self._stopping = {**description, **limits}, threading.Lock(), False
        super().__init__(
            endpoint.address(endpoint.port),
            tls_certificates=[endpoint.tls] if endpoint.tls else None,
            middleware={"token": _TokenCheck(endpoint.token)} if endpoint.token else None,
        )

    def list_actions(self, context: Any) -> list[tuple[str, str]]:
        return [("describe", "what is served, and the limits of a request, as JSON")]

    def do_action(self, context: Any, action: flight.Action) -> Iterator[bytes]:
        if action.type != "describe":
            raise flight.FlightServerError(f"there is no action {action.type!r}")
        return iter([json.dumps(self._description).encode()])

    def do_exchange(self, context: Any, descriptor: Any, reader: Any, writer: Any) -> None:
        batches, rows, size = [], 0, 0
        for chunk in reader:
            if chunk.data is not None:
                rows, size = rows + chunk.data.num_rows, size + chunk.data.get_total_buffer_size()
                if rows > REQUEST_ROWS or size > REQUEST_BYTES:
                    raise flight.FlightServerError(
                        f"a request is limited to {REQUEST_ROWS:,} rows and {REQUEST_BYTES:,} bytes"
                    )
                chunk.data.validate(full=True)
                batches.append(chunk.data)
        reply: Future[pa.Table] = Future()
        with self._lock:
            if self._stopping:
                raise flight.FlightUnavailableError("the service is stopping")
            self.requests.put((pa.Table.from_batches(batches, reader.schema), reply))
        table = reply.result()
        writer.begin(table.schema)
        writer.write_table(table)

    def stop(self) -> None:
        with self._lock:
            self._stopping = True
        while not self.requests.empty():
            self.requests.get()[1].set_exception(flight.FlightUnavailableError("the service is stopping"))
        closing = threading.Thread(target=self.shutdown, daemon=True)  # it would wait for a silent client for ever
        closing.start()
        closing.join(_GRACE_SECONDS)
        for reference in weakref.getweakrefs(self):  # PyArrow would wait for that client again at exit
            if isinstance(reference.__callback__, weakref.finalize):
                reference.__callback__.detach()


def serve(team: Team, endpoint: Endpoint, description: dict[str, Any], answer: Callable[[pa.Table], pa.Table]) -> None:
    """Collective: answer requests until the job is interrupted. A ValueError from `answer` fails one request."""
    if team.rank:
        for _ in team.waiting():
            pass
    try:
        server = _Server(endpoint, description)
    except (pa.ArrowException, OSError) as error:
        cause = "is the port in use, or the certificate unreadable?" if endpoint.tls else "is the port in use?"
        raise ContigoError(f"{endpoint.address(endpoint.port)}: cannot listen: {cause}") from error
    log.info("listening on %s", endpoint.address(server.port))
    try:
        while True:
            team.poll()
            try:
                request, reply = server.requests.get(timeout=_IDLE_SECONDS)
            except queue.Empty:
                continue
            try:
                reply.set_result(answer(request))
            except BaseException as error:
                reply.set_exception(flight.FlightServerError(str(error)))
                if not isinstance(error, ValueError):
                    raise
    finally:
        server.stop()
