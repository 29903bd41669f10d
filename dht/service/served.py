"""A table as its clients see it."""

from collections.abc import Iterator
from typing import Any

from ..local.native import Array
from ..values.columns import AnyCodec, Column
from .protocol import REPLY_BYTES, ReplyTooLarge


class Served:
    """A `HashMap` as it is. A subclass may show a container's keys in another form, as that for k-mers does."""

    answers_count = False  # whether the verb `count` is offered: `find` with the columns `kmer` and `count`

    def __init__(self, table: Any) -> None:
        self.table = table
        self.key: AnyCodec = table._key
        self.value: AnyCodec = table._value
        self.details: dict[str, Any] = {"k": None}  # for `describe`. The first release's client wants a k

    @property
    def needs_no_mpi(self) -> bool:
        """Whether one-sided calls are loads and stores, which any thread may make, with no help from other ranks."""
        return getattr(self.table, "_shares_memory", False)

    def size(self) -> int:
        """Collective. Unlike the table's own, it never moves the table."""
        keys, _ = self.table._usage()
        return keys

    def find(self, keys: Column) -> tuple[Column, Array]:
        try:
            return self.table._find_columns(keys, most_bytes=REPLY_BYTES)
        except MemoryError:
            raise ReplyTooLarge(f"a reply is limited to {REPLY_BYTES:,} bytes: ask for fewer keys") from None

    def get(self, key: bytes) -> bytes | None:
        """One key's value, or None. Both are packed, as `pack_one` does it."""
        value = self.table._storage.transport.find_one(key)
        return None if value is None else bytes(value)

    def entries(self) -> Iterator[tuple[Column, Column]]:
        """Those of this rank, in batches."""
        return self.table._columns()
