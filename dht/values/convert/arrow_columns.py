"""Arrow columns as items of a dtype: structs are records, and lists are subarrays."""

import numpy as np
import pyarrow as pa

from ...local.native import Array
from ...local.routing import Ragged
from ..layout import DType, element
from . import outcome, plain, times
from .arrow_types import decoded, is_list, plain_dtype, stored_type, string_type, to_numpy
from .numbers import NUMBER_KINDS
from .outcome import Outcome, Rules, WrongKind
from .times import TIME_KINDS


def from_column(column: pa.Array | pa.ChunkedArray, dtype: DType, rules: Rules) -> Outcome:
    if not len(column):
        return outcome.nothing(dtype)
    column = decoded(column)
    if dtype.shape:
        return _from_lists(column, dtype, rules)
    if dtype.names:
        return _from_structs(column, dtype, rules)
    if rules.casting and _needs_cast(column.type, dtype):
        column = _cast_reversibly(column, dtype)
    return _from_plain(column, dtype, rules)


def strings_of(column: pa.Array) -> Ragged:
    """The bytes of a decoded column of strings or binaries, in place if they lie end to end."""
    kind = column.type
    is_fixed = pa.types.is_fixed_size_binary(kind) and not pa.types.is_decimal(kind)
    if not is_fixed and string_type(kind) is None:
        raise WrongKind(f"a column holds {kind}, not text")
    if not len(column):
        return Ragged.of([])
    if is_fixed or kind in (pa.string_view(), pa.binary_view()):
        column = column.cast(pa.large_binary())
    _, places, data = column.buffers()
    offset_type = np.dtype(np.int32 if column.type in (pa.string(), pa.binary()) else np.int64)
    offsets = np.frombuffer(places, offset_type, len(column) + 1, column.offset * offset_type.itemsize)
    letters = np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]]
    return Ragged(letters, offsets.astype(np.int64) - offsets[0])


def check_valid(column: pa.Array) -> None:
    """Neither a file nor the wire ensures that offsets are in order, or that strings are UTF-8."""
    try:
        column.validate(full=True)
    except (pa.ArrowInvalid, pa.ArrowIndexError) as error:
        raise WrongKind(str(error)) from None


def _from_structs(column: pa.Array, dtype: DType, rules: Rules) -> Outcome:
    if not pa.types.is_struct(column.type):
        raise WrongKind(f"{column.type} is not a struct")
    outcome.check_field_names([field.name for field in column.type], dtype)
    fields = [from_column(column.field(name), dtype[name], rules) for name in dtype.names or ()]
    return outcome.as_records(fields, dtype)


def _from_lists(column: pa.Array, dtype: DType, rules: Rules) -> Outcome:
    if pa.types.is_struct(column.type) and column.type.num_fields == dtype.shape[0]:  # a table of so many columns
        return outcome.side_by_side([from_column(field, element(dtype), rules) for field in column.flatten()])
    if not is_list(column.type):
        raise WrongKind(f"{column.type} is not a list")
    lengths = _list_lengths(column)
    wrong = lengths[lengths != dtype.shape[0]]
    if len(wrong):
        raise WrongKind(f"a list has the length {wrong[0]}, not {dtype.shape[0]}")
    return outcome.as_subarrays(from_column(column.flatten(), element(dtype), rules), len(column), dtype)


def _list_lengths(column: pa.Array) -> Array:
    if pa.types.is_fixed_size_list(column.type):
        return np.array([column.type.list_size])
    if hasattr(column, "sizes"):  # a list view
        return np.asarray(column.sizes)
    return np.diff(np.asarray(column.offsets))


def _from_plain(column: pa.Array, dtype: DType, rules: Rules) -> Outcome:
    given = plain_dtype(column.type)
    if given is None:
        if not (string_type(column.type) or pa.types.is_decimal(column.type)):
            raise WrongKind(f"{column.type} is of another kind than {dtype}")
        check_valid(column)
        return plain.from_objects(column.to_pylist(), dtype, rules)
    array = to_numpy(column, given)
    if column.type == stored_type(dtype):
        return outcome.whole(array.view(dtype))
    if given.kind in "iuf" and dtype.kind in TIME_KINDS:
        return times.from_counts(array, dtype)
    return plain.from_array(array, dtype)


def _family(dtype: DType) -> str:
    """The kinds of dtype that convert into each other with no help from Arrow."""
    return next(family for family in (NUMBER_KINDS, TIME_KINDS, "SV", "U") if dtype.kind in family)


def _needs_cast(kind: pa.DataType, dtype: DType) -> bool:
    if dtype.kind in TIME_KINDS or kind == stored_type(dtype):
        return False
    if pa.types.is_decimal(kind):
        return dtype.kind not in NUMBER_KINDS
    given = plain_dtype(kind)
    if given is None:
        given = np.dtype(string_type(kind) or bytes)
    return _family(given) != _family(dtype)


def _cast_reversibly(column: pa.Array, dtype: DType) -> pa.Array:
    """The column in the kind of `dtype`, if the way back gives it again: "7" may become 7, but "007" may not."""
    kind = pa.large_binary() if dtype.kind in "SV" else stored_type(dtype)
    try:
        cast = column.cast(kind)
        reversible = cast.cast(column.type).equals(column)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
        raise WrongKind(str(error)) from None
    if not reversible:
        raise WrongKind(f"as {kind}, some items would come back different")
    return cast
