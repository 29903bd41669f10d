"""Keys and values of any fixed-size dtype as rows of 64-bit words, with no padding left to chance."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ...errors import UsageError
from ..local.native import Array, as_bytes
from ..local.slots import Combine

_COMBINERS: dict[str, tuple[np.ufunc, str]] = {  # with the kinds of dtype that each can take
    "add": (np.add, "iufcm"),
    "min": (np.minimum, "biufmM"),
    "max": (np.maximum, "biufmM"),
    "or": (np.bitwise_or, "biu"),
}


def _packed(dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.shape:
        return np.dtype((_packed(dtype.base), dtype.shape))
    if dtype.names:
        return np.dtype([(name, _packed(dtype[name])) for name in dtype.names])
    return dtype.newbyteorder("=")


def _leaves(array: Array) -> Iterator[Array]:
    """Views of the plain fields of records, in order."""
    if array.dtype.names:
        for name in array.dtype.names:
            yield from _leaves(array[name])
    else:
        yield array


class Codec:
    def __init__(self, dtype: DTypeLike, role: str) -> None:
        try:
            self.dtype, self.role = np.dtype(dtype), role
        except TypeError as error:
            raise UsageError(f"{role}: {error}") from None
        if self.dtype.hasobject or not self.dtype.itemsize:
            raise UsageError(f"{role}s need a dtype of fixed size, not {self.dtype}")
        self.packed = _packed(self.dtype)
        self.words = -(-self.packed.itemsize // 8)
        leaves = [leaf.dtype for leaf in _leaves(np.empty(0, self.packed))]
        self._kinds = {leaf.kind for leaf in leaves}
        if role == "key" and any(leaf.char in "gG" for leaf in leaves):
            raise UsageError("a long double has bits of no meaning, and cannot be a key")

    def accept(self, items: ArrayLike, count: int | None = None) -> Array:
        """`items` as an array of this dtype, if that loses nothing. With `count`, one item stands for all."""
        base, shape = self.dtype.base, self.dtype.shape
        array = np.asarray(items) if isinstance(items, np.ndarray | np.generic) else self._from_python(items)
        if array.dtype != base and not self._fits(array):
            raise UsageError(f"the {self.role}s have dtype {array.dtype}, and the table's have {base}")
        if array.shape == shape and count is not None:
            array = np.broadcast_to(array, (count, *shape))
        elif array.shape == (0,):
            array = np.empty((0, *shape), base)
        if array.ndim != 1 + len(shape) or array.shape[1:] != shape:
            raise UsageError(f"the {self.role}s have shape {array.shape}, not ({', '.join(map(str, ('n', *shape)))})")
        if count is not None and len(array) != count:
            raise UsageError(f"there are {count} keys and {len(array)} {self.role}s")
        return np.asarray(array, base)

    def _from_python(self, items: Any) -> Array:
        base = self.dtype.base
        try:
            if base.names or base.kind in "mMV":
                return np.array(items, base)
            natural = np.array(items)
            if base.kind in "iu" and all(isinstance(item, int | np.integer) for item in np.array(items, object).flat):
                return natural if natural.dtype.kind in "biu" else np.array(items, base)  # 0 with 2**63 is a float
            return (
                natural.astype(base) if base.kind in "fc" and np.can_cast(natural.dtype, base, "same_kind") else natural
            )
        except (OverflowError, TypeError, ValueError) as error:
            raise UsageError(f"the {self.role}s do not fit {base}: {error}") from None

    def _fits(self, array: Array) -> bool:
        base, given = self.dtype.base, array.dtype
        if not array.size or _packed(given) == self.packed.base:
            return True
        if given.kind in "iu" and base.kind in "iu":
            return np.iinfo(base).min <= int(array.min()) and int(array.max()) <= np.iinfo(base).max
        if given.kind == base.kind and base.kind in "SU":
            return bool((array.astype(base) == array).all())
        return given.kind == base.kind != "V" and np.can_cast(given, base)

    def view(self, rows: Array, first_word: int = 0) -> Array:
        """The items that lie in each row from `first_word` on, in place."""
        layout = {
            "names": ["item"],
            "formats": [self.packed],
            "offsets": [8 * first_word],
            "itemsize": 8 * rows.shape[1],
        }
        return rows.view(np.dtype(layout))["item"][:, 0]  # type: ignore[call-overload]

    def store(self, items: Array, rows: Array, first_word: int = 0) -> None:
        """Write accepted items into rows. Equal keys get equal words, so 0.0 and -0.0 are one key, as are all NaNs."""
        if self.packed.itemsize % 8:
            rows[:, first_word + self.words - 1] = 0
        place = self.view(rows, first_word)
        place[...] = items
        for leaf in _leaves(place) if self.role == "key" else ():
            if leaf.dtype.kind in "fc":
                leaf[...] = np.where(np.isnan(leaf), np.nan, leaf + 0)

    def encode(self, items: Array) -> Array:
        if items.dtype.isnative and items.dtype.kind in "iu" and items.itemsize == 8:
            return np.ascontiguousarray(items).view(np.uint64).reshape(len(items), self.words)
        rows = np.empty((len(items), self.words), np.uint64)
        self.store(items, rows)
        return rows

    def decode(self, rows: Array, first_word: int = 0) -> Array:
        return np.ascontiguousarray(self.view(rows, first_word), self.dtype.base)

    def ordered(self, rows: Array) -> Array:
        """For encoded keys, as many words that sort as the keys do: by field, and then by element."""
        parts = [np.zeros((len(rows), 0), np.uint8)]
        for leaf in _leaves(self.view(rows)) if len(rows) else ():
            kind, size = (
                leaf.dtype.kind,
                4 if leaf.dtype.kind == "U" else leaf.itemsize // (1 + (leaf.dtype.kind == "c")),
            )
            if kind not in "SV":
                leaf = np.ascontiguousarray(leaf).view(f"u{size}")
                sign = leaf.dtype.type(1 << 8 * size - 1)
                if kind in "fc":
                    leaf = np.where(leaf & sign, ~leaf, leaf | sign)
                leaf = (leaf ^ sign if kind in "imM" else leaf).astype(f">u{size}")
            parts.append(as_bytes(leaf).reshape(len(rows), -1))
        result, joined = np.zeros((len(rows), 8 * self.words), np.uint8), np.hstack(parts)
        result[:, : joined.shape[1]] = joined
        return result.view(">u8").astype(np.uint64)

    def combiner(self, name: str, first_word: int) -> Combine | None:
        """How values at `first_word` of their rows are combined; None for "keep" and "replace"."""
        if name in ("keep", "replace"):
            return None
        if name not in _COMBINERS:
            raise UsageError(f"combine must be replace, keep, {', '.join(_COMBINERS)}; not {name!r}")
        ufunc, kinds = _COMBINERS[name]
        if not self._kinds <= set(kinds):
            raise UsageError(f"values of dtype {self.dtype} cannot be combined by {name!r}")

        def combine(stored: Array, places: Array, arriving: Array) -> None:
            pairs = zip(_leaves(self.view(stored, first_word)), _leaves(self.view(arriving, first_word)), strict=True)
            for old, new in pairs:
                ufunc.at(old, places, new)

        return combine
