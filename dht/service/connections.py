"""Hanging up on clients.

A thread that waits for a client's next message cannot be woken through PyArrow. Shutting the connection's socket
does wake it: gRPC then cancels the calls on that connection, at both ends.
"""

import logging
import os
import socket
import stat
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import unquote

logger = logging.getLogger(__name__)


def hang_up(port: int, peer: str | None = None) -> None:
    """End this process's connections to its listening `port`: all, or that of a `peer` as Flight names it."""
    for name in os.listdir("/dev/fd"):
        with suppress(OSError):  # closed meanwhile, or not connected
            if not stat.S_ISSOCK(os.fstat(int(name)).st_mode):
                continue
            with socket.socket(fileno=os.dup(int(name))) as connection:
                if connection.family not in (socket.AF_INET, socket.AF_INET6) or connection.getsockname()[1] != port:
                    continue
                remote = _name_of(*connection.getpeername()[:2])
                if peer is None or unquote(peer) == remote:
                    connection.shutdown(socket.SHUT_RDWR)


def _name_of(host: str, port: int) -> str:
    host = host.removeprefix("::ffff:")  # gRPC takes IPv4 connections on IPv6 sockets
    return f"ipv6:[{host}]:{port}" if ":" in host else f"ipv4:{host}:{port}"


class StallWatch:
    """Knows which threads are waiting for the rest of a request, from whom, and since when."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._waits: dict[int, tuple[str, float]] = {}

    @contextmanager
    def waiting_for(self, peer: str) -> Iterator[None]:
        thread = threading.get_ident()
        self._waits[thread] = peer, time.monotonic()
        try:
            yield
        finally:
            self._waits.pop(thread, None)

    def hang_up_on_stalled(self, port: int) -> None:
        for thread, (peer, since) in self._waits.copy().items():
            if time.monotonic() - since > self._patience:
                self._waits.pop(thread, None)
                logger.warning("hung up on %s: its request had stalled for %g s", peer, self._patience)
                hang_up(port, peer)
