"""`Service`: a `HashMap` that an MPI program serves while it runs."""

import math
from contextlib import ExitStack
from typing import Any

from ...errors import UsageError
from ..hashmap import HashMap
from ..store.files import check_outputs
from ..store.journal import holding_log
from ..store.paths import PathLike
from .endpoint import LOOPBACK, STALL_SECONDS, Endpoint
from .served import Served
from .server import Server


class Service:
    """Serves a table over Arrow Flight. Every call but `stop` is collective.

    Requests are answered only inside `run`. In between they wait, and the program may use its table in any way.
    """

    def __init__(
        self,
        table: HashMap,
        path: PathLike | None = None,
        *,
        writable: bool = False,
        listeners: int = 1,
        host: str = LOOPBACK,
        port: int = 0,
        token: str | None = None,
        tls: tuple[bytes, bytes] | None = None,
        stall_timeout: float = STALL_SECONDS,
        log_limit: int | None = None,
    ) -> None:
        """A `writable` service saves the table to `path` now, and logs its clients' writes beside that file.

        `tls` is a certificate chain and its key, as PEM.
        """
        if not isinstance(table, HashMap):
            raise UsageError(f"a Service needs a HashMap, not {type(table).__name__}")
        self._table = table
        self._is_closed = False
        with table._together(f"Service({writable=}, {listeners=})"):
            endpoint = Endpoint(host, port, token, tls, stall_timeout)
            if bool(writable) != (path is not None):
                raise UsageError("writable=True and a path go together: a write is answered only when it is on disk")
            check_outputs(table._team, [path])

        with ExitStack() as lifetime:
            journal = lifetime.enter_context(holding_log(table._team, path))
            self._server = lifetime.enter_context(Server(Served(table), endpoint, listeners, journal, log_limit))
            self.checkpoint()
            self._lifetime = lifetime.pop_all()
        self.addresses: list[str] = self._server.addresses
        self.address = self.addresses[0]

    def __enter__(self) -> "Service":
        return self

    def __exit__(self, *error: Any) -> None:
        """After an exception on any rank there is no checkpoint: the log keeps the clients' writes."""
        if not self._is_closed:
            self._is_closed = True
            self._server.expect_other_writes()
            self._lifetime.__exit__(*error)

    def close(self) -> None:
        """Stop listening, and make a last checkpoint. The table stays open."""
        self.__exit__(None, None, None)

    def run(self, seconds: float | None = None) -> bool:
        """Answer requests for that long, or until `stop`, SIGINT or SIGTERM. Returns False once it has been stopped."""
        self._take_table("run")
        return self._server.run(math.inf if seconds is None else seconds)

    def checkpoint(self) -> None:
        """Save a writable service's table, with the program's own changes, and drop the log."""
        self._take_table("checkpoint")
        self._server.checkpoint()

    def stop(self) -> None:
        """Local, from any thread of any rank: end `run` on all ranks."""
        self._server.stop()

    def _take_table(self, call: str) -> None:
        if self._is_closed:
            raise UsageError("this Service has been closed")
        with self._table._together(f"Service.{call}"):
            self._server.expect_other_writes()
