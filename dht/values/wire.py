"""A codec's columns as the Arrow arrays that are sent and logged, and back.

It gives what the codec gives. But a request may hold a single key, and the general conversion takes longer to find
out that plain numbers need none than the table takes to store them. So those go by a short cut.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from ..local.native import Array
from .columns import AnyCodec, Column


class Wire:
    def __init__(self, codec: AnyCodec) -> None:
        self.codec = codec
        self.type: pa.DataType = codec.to_arrow(codec.accept([])).type
        self._is_plain = codec.dtype.kind in "iuf" and codec.dtype.isnative and pa.types.is_primitive(self.type)

    def to_arrow(self, column: Column) -> pa.Array:
        if not self._is_plain:
            return self.codec.to_arrow(column)
        numbers = np.ascontiguousarray(column)
        return pa.Array.from_buffers(self.type, len(numbers), [None, pa.py_buffer(numbers)], null_count=0)

    def accept(self, column: Any) -> Column:
        return self._numbers(column) if self._holds_plain_numbers(column) else self.codec.accept(column)

    def accept_sought(self, column: Any) -> tuple[Column, Array | None]:
        if self._holds_plain_numbers(column):
            return self._numbers(column), None
        return self.codec.accept_sought(column)

    def present(self, column: pa.Array) -> Array:
        """As users get it. It may share the column's memory, which is read-only."""
        return self.codec.present(self.accept(column))

    def _holds_plain_numbers(self, column: Any) -> bool:
        if not self._is_plain or not isinstance(column, pa.Array):
            return False
        return len(column) > 0 and column.null_count == 0 and column.type == self.type

    def _numbers(self, column: pa.Array) -> Array:
        dtype = self.codec.dtype
        return np.frombuffer(column.buffers()[1], dtype, len(column), column.offset * dtype.itemsize)
