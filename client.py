"""A client for `contigo serve`. It needs PyArrow, and no MPI."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import flight

from .errors import ContigoError, UsageError

__all__ = ["Client"]


class Client:
    """`address` is what the server logged, or HOST:PORT. `tls_roots` are PEM certificates to trust."""

    def __init__(
        self, address: str, *, token: str | None = None, tls_roots: bytes | None = None, timeout: float = 60.0
    ) -> None:
        self.address = address if "://" in address else f"{'grpc+tls' if tls_roots else 'grpc'}://{address}"
        if token and not re.match(r"grpc\+tls://|grpc(\+tcp)?://(127\.0\.0\.1|localhost):\d+$", self.address):
            raise UsageError(f"{self.address}: a token goes to another machine only over grpc+tls://")
        headers = [(b"authorization", f"Bearer {token}".encode())] if token else []
        self._options = flight.FlightCallOptions(timeout=timeout, headers=headers)
        with self._calling():
            self._client = flight.connect(self.address, tls_root_certs=tls_roots)
            (reply,) = self._client.do_action("describe", self._options)
        self.description: dict[str, Any] = json.loads(reply.body.to_pybytes())
        self.k: int = self.description["k"]

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._client.close()

    def count(self, kmers: Sequence[str] | Sequence[bytes] | pa.Array) -> NDArray[np.uint32]:
        """The count of each k-mer, 0 if it is absent. Any number is split into requests within the limits."""
        column = kmers if isinstance(kmers, pa.Array) else pa.array(kmers, pa.string())
        step = min(self.description["request_rows"], self.description["request_bytes"] // (2 * self.k + 16))
        counts = np.empty(len(column), np.uint32)
        for start in range(0, len(column), step):
            request = pa.Table.from_arrays([column[start : start + step]], ["kmer"])
            with self._calling():
                writer, reader = self._client.do_exchange(flight.FlightDescriptor.for_command(b"count"), self._options)
                with writer:
                    writer.begin(request.schema)
                    writer.write_table(request)
                    writer.done_writing()
                    counts[start : start + step] = reader.read_all()["count"].to_numpy()
        return counts

    @contextmanager
    def _calling(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError) as error:
            cause = re.split(r"\. (?:Detail|gRPC client debug context)", str(error))[0]
            raise ContigoError(f"{self.address}: {cause.split('with message: ')[-1]}") from error
