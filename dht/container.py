"""What the distributed containers share: dtypes, checks of collective calls, Arrow and Parquet."""

import ast
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr
from numpy.typing import ArrayLike, DTypeLike

from ..errors import UsageError
from .local.native import Array
from .rma.mpi import MPI
from .rma.team import Team
from .run.recording import recording
from .store.files import check_outputs
from .store.paths import PathLike
from .values.codec import Codec

if TYPE_CHECKING:
    import pyarrow as pa

Self = TypeVar("Self", bound="Container")


class Container(ABC):
    """A row is a key's words and then a value's."""

    _KIND: ClassVar[str]

    def __init__(
        self,
        comm: MPI.Intracomm | None = None,
        key: DTypeLike = "u8",
        value: DTypeLike = "i8",
        *,
        trace: PathLike | None = None,
    ) -> None:
        """Collective. `key` and `value` are NumPy dtypes. A `trace` is written when the container is freed."""
        with ExitStack() as lifetime:
            self._team = team = lifetime.enter_context(Team(comm))
            self._key, self._value = Codec(key, "key"), Codec(value, "value")
            self._row_words, self._freed = self._key.words + self._value.words, False
            self._notes: dict[str, Any] = {}  # saved with the rows, for the layer above
            self._team.agree_on(f"{type(self).__name__}(key={self._key.dtype}, value={self._value.dtype})")
            check_outputs(team, [trace])
            lifetime.enter_context(recording(team, trace))
            self._create()
            self._lifetime = lifetime.pop_all()

    @property
    def key_dtype(self) -> np.dtype[Any]:
        return self._key.dtype

    @property
    def value_dtype(self) -> np.dtype[Any]:
        return self._value.dtype

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if not self._freed:
            with self._lifetime:  # an error on any rank, here or on the way here, frees it on all
                try:
                    if error is not None:
                        raise error
                    self._team.agree_on("free")
                finally:
                    self._freed = True

    def free(self) -> None:
        """Collective: release the memory. Freeing twice is harmless; any other use afterwards is an error."""
        if not self._freed:
            with self._together("free"):
                pass
            self._freed = True
            self._lifetime.close()

    def size(self) -> int:
        """Collective: the number of entries on all ranks."""
        with self._together("size"):
            return self._team.sum(self._local_size())

    def erase(self, keys: ArrayLike) -> int:
        """Collective: remove these keys. Returns how many entries went, on all ranks."""
        with self._together("erase"):
            return self._team.sum(self._erase(self._keys(keys)))

    def filter(self, keep: Callable[[Array, Array], ArrayLike]) -> int:
        """Collective: keep the entries for which `keep(keys, values)` is true. Returns how many went."""
        with self._together("filter"):
            rows = self._local_rows()
            kept = np.asarray(keep(*self._decode(rows.copy())))
            if kept.shape != (len(rows),) or (len(rows) and kept.dtype != bool):
                raise UsageError("filter's function must return one boolean for each entry")
            self._team.barrier()  # nothing changes unless every rank got this far
            self._retain(rows, kept.astype(bool))
            return self._team.sum(len(rows) - np.count_nonzero(kept))

    def items(self) -> tuple[Array, Array]:
        """Local: copies of the keys and values that this rank holds."""
        self._check_open()
        return self._decode(self._local_rows())

    def to_arrow(self) -> "pa.Table":
        """Local: this rank's entries, as the columns `key` and `value`."""
        self._check_open()
        return self._arrow(self._local_rows())

    @classmethod
    def from_arrow(
        cls: type[Self], comm: MPI.Intracomm | None, table: "pa.Table", key: Any = None, value: Any = None
    ) -> Self:
        """Collective: from each rank's table with the columns `key` and `value`. Dtypes default to theirs."""
        from .values.arrow import dtype_of, from_arrow

        with Team(comm):
            try:
                key = dtype_of(table["key"].type) if key is None else np.dtype(key)
                value = dtype_of(table["value"].type) if value is None else np.dtype(value)
                columns = from_arrow(table["key"], key), from_arrow(table["value"], value)
            except (KeyError, ValueError, NotImplementedError) as error:
                raise UsageError(f"from_arrow: {error}") from error
        return cls(comm, key, value)._filled([columns], len(table))

    def save(self, path: PathLike) -> None:
        """Collective: write one Parquet file. An earlier file is replaced only by a whole new one."""
        from .store.parquet import write_parquet

        with self._together("save"):
            check_outputs(self._team, [path])
            dtypes = [(dtype_to_descr(dtype.base), dtype.shape) for dtype in (self.key_dtype, self.value_dtype)]
            details = {"kind": self._KIND, "dtypes": repr(dtypes), "notes": self._notes}
            schema = self._arrow(self._no_rows()).schema
            groups = ((0, self._arrow(rows)) for rows in self._batches())
            write_parquet(self._team, path, schema, groups, lambda: details, use_dictionary=False)

    @classmethod
    def load(cls: type[Self], comm: MPI.Intracomm | None, path: PathLike) -> Self:
        """Collective: what `save` wrote, on any number of ranks."""
        from .store.parquet import Saved
        from .values.arrow import from_arrow

        with Team(comm) as team:
            saved = Saved(path, cls._KIND)
            with saved.reading():
                described = ast.literal_eval(saved.details["dtypes"])
                key, value = (np.dtype((descr_to_dtype(descr), shape)) for descr, shape in described)

        def batches() -> Iterator[tuple[Array, Array]]:
            for number in saved.share(team):
                table = saved.group(number, ["key", "value"])
                with saved.reading():
                    columns = from_arrow(table["key"], key), from_arrow(table["value"], value)
                yield columns

        container = cls(comm, key, value)._filled(batches(), saved.rows // team.size)
        container._notes = saved.details["notes"]
        return container

    def _filled(self: Self, batches: Iterable[tuple[Array, Array]], expected: int) -> Self:
        """Collective: fill a new container, or free it if that fails."""
        with ExitStack() as on_failure:
            on_failure.enter_context(self)
            with self._together("fill"):
                self._fill((self._rows(keys, values) for keys, values in batches), expected)
            on_failure.pop_all()
        return self

    def _check_open(self) -> None:
        if self._freed:
            raise UsageError(f"this {type(self).__name__} has been freed")

    @contextmanager
    def _together(self, call: str) -> Iterator[None]:
        """A collective call. It begins when all one-sided calls have ended, and fails on all ranks or none."""
        self._check_open()
        with self._team.together(), self._team.meter.stage(call):
            self._team.agree_on(call)
            for window in self._team.windows:
                window.sync()
            yield

    def _keys(self, keys: ArrayLike) -> Array:
        self._check_open()
        return self._key.encode(self._key.accept(keys))

    def _rows(self, keys: ArrayLike, values: ArrayLike) -> Array:
        accepted = self._key.accept(keys)
        rows = np.empty((len(accepted), self._row_words), np.uint64)
        self._key.store(accepted, rows)
        self._value.store(self._value.accept(values, len(accepted)), rows, self._key.words)
        return rows

    def _no_rows(self) -> Array:
        return np.empty((0, self._row_words), np.uint64)

    def _local_rows(self) -> Array:
        return np.concatenate([self._no_rows(), *self._batches()])

    def _decode(self, rows: Array) -> tuple[Array, Array]:
        return self._key.decode(rows), self._value.decode(rows, self._key.words)

    def _arrow(self, rows: Array) -> "pa.Table":
        import pyarrow as pa

        from .values.arrow import to_arrow

        return pa.Table.from_arrays([to_arrow(column) for column in self._decode(rows)], ["key", "value"])

    @abstractmethod
    def _create(self) -> None: ...

    @abstractmethod
    def _local_size(self) -> int: ...

    @abstractmethod
    def _batches(self) -> Iterator[Array]:
        """This rank's rows."""

    @abstractmethod
    def _fill(self, batches: Iterable[Array], expected: int) -> None:
        """Collective: insert each rank's rows, of which it has about `expected`."""

    @abstractmethod
    def _erase(self, keys: Array) -> int:
        """Collective. Returns how many entries this rank lost."""

    @abstractmethod
    def _retain(self, rows: Array, kept: Array) -> None:
        """Collective: of this rank's rows, leave those that are kept."""
