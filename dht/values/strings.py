"""Keys and values that are `str` or `bytes` of any length."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import UsageError
from ..local.native import Array
from ..local.routing import Ragged
from .codec import check_combiner
from .layout import Field

if TYPE_CHECKING:
    import pyarrow as pa


class StringCodec:
    """Strings as the keys or the values (the `role`) of a table. A `str` is kept as UTF-8."""

    def __init__(self, kind: type[str] | type[bytes], role: str) -> None:
        self.dtype = np.dtype(kind)
        self.role = role
        self._type = kind

    @property
    def description(self) -> Any:
        """A literal for a file's footer, from which `codec_described` makes this codec again."""
        return self._type.__name__

    def accept(self, items: Any, count: int | None = None) -> Ragged:
        """`items` as a column, if that loses nothing. With `count`, one item stands for all."""
        if isinstance(items, str | bytes):
            if count is None:
                raise UsageError(f"the {self.role}s must be a batch, not one string")
            items = [items] * count
        items = items.to_pylist() if hasattr(items, "to_pylist") else items
        column = items if isinstance(items, Ragged) else Ragged.of([self.pack_one(item) for item in items])
        if count is not None and len(column) != count:
            raise UsageError(f"there are {count} keys and {len(column)} {self.role}s")
        return column

    def accept_sought(self, items: Any) -> tuple[Ragged, Array | None]:
        """Those of `items` that a table could hold, and a mask of which they are, or None if all are."""
        return self.accept(items), None

    def present(self, column: Ragged) -> Array:
        """Accepted items as users get them: an array of Python objects."""
        data = column.data.tobytes()
        strings: list[Any] = [data[start:stop] for start, stop in pairwise(column.offsets.tolist())]
        if self._type is str:
            strings = [string.decode() for string in strings]
        return np.array(strings, object)

    def to_arrow(self, column: Ragged, trimmed: bool = False) -> "pa.Array":
        """The form that is stored and sent. It has no padding to trim."""
        import pyarrow as pa

        from .arrow import strings_to_arrow

        kind = pa.large_string() if self._type is str else pa.large_binary()
        return strings_to_arrow(np.ascontiguousarray(column.data), np.ascontiguousarray(column.offsets), kind)

    def from_stored(self, column: "pa.Array | pa.ChunkedArray") -> Ragged:
        """The inverse of `to_arrow`."""
        return self.accept(column)

    def pack_one(self, item: Any) -> bytes:
        """The bytes of one string."""
        if not isinstance(item, self._type):
            raise UsageError(f"a {self.role} is {type(item).__name__}, not {self._type.__name__}")
        return item.encode() if isinstance(item, str) else item  # type: ignore[return-value]

    def pack_sought(self, item: Any) -> bytes | None:
        """As `pack_one`, but None for a key that no table of this type could hold."""
        return self.pack_one(item)

    def unpack_one(self, buffer: Any) -> str | bytes:
        return str(buffer, "utf-8") if self._type is str else bytes(buffer)

    def combinable_fields(self, name: str) -> list[Field]:
        """None: a string can only be kept or replaced."""
        check_combiner(name, {self.dtype.kind}, self._type.__name__)
        return []
