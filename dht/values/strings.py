"""Keys and values that are `str` or `bytes` of any length."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import UsageError
from ..local.native import Array
from ..local.routing import Ragged
from .codec import Column, check_combiner
from .convert.batches import Batch, check_count
from .convert.outcome import WrongKind
from .convert.ragged import encode_one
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
        if isinstance(items, Ragged):
            check_count(len(items), count, self.role)
            return items
        batch = Batch(items, self.dtype, self.role, count)
        strings, lost = batch.as_strings(self._type)
        batch.refuse_any(lost)
        if count is not None and batch.is_single:
            return strings.take(np.zeros(count, np.int64))
        return strings

    def accept_cast(self, column: "pa.Array | pa.ChunkedArray") -> Ragged:
        """As `accept`: no column of another kind becomes strings."""
        return self.accept(column)

    def accept_sought(self, items: Any) -> tuple[Ragged, Array | None]:
        """Those of `items` that a table could hold, and a mask of which they are, or None if all are."""
        if isinstance(items, Ragged):
            return items, None
        strings, lost = Batch(items, self.dtype, self.role).as_strings(self._type)
        if not lost.any():
            return strings, None
        possible = ~lost
        return strings.take(np.flatnonzero(possible)), possible

    def present(self, column: Column) -> Array:
        """Accepted items as users get them: an array of Python objects."""
        assert isinstance(column, Ragged)
        data = column.data.tobytes()
        bounds = pairwise(column.offsets.tolist())
        if self._type is bytes:
            return np.array([data[start:stop] for start, stop in bounds], object)
        if data.isascii():  # a byte is a letter, so all are decoded at once
            text = data.decode()
            return np.array([text[start:stop] for start, stop in bounds], object)
        return np.array([data[start:stop].decode() for start, stop in bounds], object)

    def to_arrow(self, column: Column, trimmed: bool = False) -> "pa.Array":
        """The form that is stored and sent. It has no padding to trim."""
        import pyarrow as pa

        from .arrow import strings_to_arrow

        assert isinstance(column, Ragged)
        kind = pa.large_string() if self._type is str else pa.large_binary()
        return strings_to_arrow(np.ascontiguousarray(column.data), np.ascontiguousarray(column.offsets), kind)

    def from_stored(self, column: "pa.Array | pa.ChunkedArray") -> Ragged:
        """The inverse of `to_arrow`."""
        return self.accept(column)

    def pack_one(self, item: Any) -> bytes:
        """The bytes of one string."""
        string = self.pack_sought(item)
        return self.accept([item])[0] if string is None else string  # `accept` says what is wrong

    def pack_sought(self, item: Any) -> bytes | None:
        """As `pack_one`, but None for a key that no table of this type could hold."""
        try:
            return encode_one(item, self._type)
        except WrongKind as error:
            raise UsageError(f"the {self.role} does not fit {self._type.__name__}: {error}") from None

    def unpack_one(self, buffer: Any) -> str | bytes:
        return str(buffer, "utf-8") if self._type is str else bytes(buffer)

    def combinable_fields(self, name: str) -> list[Field]:
        """None: a string can only be kept or replaced."""
        check_combiner(name, {self.dtype.kind}, self._type.__name__)
        return []
