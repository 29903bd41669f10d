"""Checks that all ranks mean the same files, however each of them spells the names."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from ...errors import UsageError
from .paths import PathLike, compression_suffix, descriptor_of, format_of

if TYPE_CHECKING:  # so that a module which also reads files without MPI can import this one
    from ..rma.team import Team


class _Name(NamedTuple):
    given: str
    place: str  # the absolute path, or the descriptor that the name stands for


def agree_on_paths(team: "Team", what: str, paths: Sequence[PathLike | None], *, formats: bool = False) -> None:
    """Collective: refuse `what`, such as "inputs", unless all ranks name the same files in the same order.

    With `formats` the names choose what is written, so they must also agree in their suffixes.
    """
    if team.size == 1:
        return
    mine = [None if path is None else _name(path) for path in paths]
    first = team.from_first(lambda: mine)
    agrees = len(first) == len(mine) and all(_same(a, b, formats) for a, b in zip(first, mine, strict=True))
    if team.sum(not agrees) == 0:
        return
    shown = dict.fromkeys(team.allgather(_show(mine)))
    raise UsageError(f"the ranks were given different {what}: {' and '.join(list(shown)[:2])}")


def _name(path: PathLike) -> _Name:
    given = os.fspath(path)
    descriptor = descriptor_of(given)
    if descriptor is not None:
        return _Name(given, f"/dev/fd/{descriptor}")
    return _Name(given, os.path.join(os.getcwd(), given) if not os.path.isabs(given) else given)


def _same(first: _Name | None, mine: _Name | None, formats: bool) -> bool:
    if first is None or mine is None:
        return first is mine
    if formats and _suffixes(first.given) != _suffixes(mine.given):
        return False
    # Both are resolved here, since another node may reach the same directory through other links.
    return os.path.realpath(first.place) == os.path.realpath(mine.place)


def _suffixes(name: str) -> tuple[str, str]:
    return format_of(name), compression_suffix(name)


def _show(names: list[_Name | None]) -> str:
    return ", ".join(name.place for name in names if name is not None) or "none"
