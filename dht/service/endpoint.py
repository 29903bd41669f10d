"""Where a service listens, and whom it lets in."""

import hmac
import socket
from dataclasses import dataclass, field, replace
from typing import Any

from pyarrow import flight

from ...errors import UsageError

LOOPBACK = "127.0.0.1"
STALL_SECONDS = 30.0

_EVERY_INTERFACE = ("0.0.0.0", "::")
_PORTS = 1 << 16


@dataclass(frozen=True)
class Endpoint:
    host: str = LOOPBACK
    port: int = 0  # 0 takes a free one
    token: str | None = field(default=None, repr=False)
    tls: tuple[bytes, bytes] | None = field(default=None, repr=False)  # a certificate chain and its key, as PEM
    stall_seconds: float = STALL_SECONDS  # for which a client may fall silent in the middle of a request

    def __post_init__(self) -> None:
        if not self.is_loopback and not (self.token and self.tls):
            raise UsageError(f"to listen on {self.host}, give a token, --tls-cert and --tls-key")
        if not 0 <= self.port < _PORTS:
            raise UsageError(f"{self.port} is not a port number")
        if self.token is not None and not (self.token and self.token.isascii() and self.token.isprintable()):
            raise UsageError("the token must be one line of printable ASCII")
        if not self.stall_seconds > 0:
            raise UsageError(f"the stall time-out must be above 0, not {self.stall_seconds}")

    @property
    def is_loopback(self) -> bool:
        return self.host in (LOOPBACK, "localhost")

    def of_listener(self, number: int) -> "Endpoint":
        """Listeners take consecutive ports, so that a firewall can know them."""
        return replace(self, port=self.port + number) if self.port else self

    def address(self, port: int) -> str:
        return self._address(LOOPBACK if self.is_loopback else self.host, port)

    def public_address(self, port: int) -> str:
        """The address by which a client on another machine reaches this one."""
        if self.host in _EVERY_INTERFACE:
            return self._address(socket.gethostname(), port)
        return self.address(port)

    def _address(self, host: str, port: int) -> str:
        scheme = "grpc+tls" if self.tls else "grpc"
        if ":" in host:
            host = f"[{host}]"
        return f"{scheme}://{host}:{port}"


class TokenCheck(flight.ServerMiddlewareFactory):
    """Flight runs this before every call, whatever its verb."""

    def __init__(self, token: str) -> None:
        self._expected = f"Bearer {token}".encode()

    def start_call(self, info: Any, headers: dict[str, list[str]]) -> None:
        given = "".join(headers.get("authorization", [])).encode()
        if not hmac.compare_digest(given, self._expected):
            raise flight.FlightUnauthenticatedError("the token is missing or wrong")
