"""What `ulimit -v` and `ulimit -d` leave this process.

They limit mappings, touched or not. MPI, OpenBLAS and Arrow crash or stall when one is refused, so the room
is checked before they ask. This module loads none of them.
"""

import math
import mmap
import re
import resource
from pathlib import Path
from typing import NamedTuple

from ...errors import ContigoError

_MEGABYTE = 1 << 20
_RESERVE_BYTES = 4 * _MEGABYTE  # Python takes memory for its objects a megabyte at a time

_reserve: list[mmap.mmap] = []


class _Limit(NamedTuple):
    resource: int
    command: str  # that sets it
    usage: str  # the line of /proc/self/status that it bounds


_ALL_MAPPINGS = _Limit(resource.RLIMIT_AS, "ulimit -v", "VmSize")
_PRIVATE_MAPPINGS = _Limit(resource.RLIMIT_DATA, "ulimit -d", "VmData")


def status_bytes(field: str) -> int | None:
    """A size from /proc/self/status, such as VmRSS. None on a system that has none."""
    try:
        status = Path("/proc/self/status").read_text(errors="replace")
    except OSError:
        return None
    found = re.search(rf"{field}:\s*(\d+) kB", status)
    return int(found[1]) << 10 if found else None


def limits_in_force() -> str:
    """Such as "ulimit -v 300000". Empty if there are none."""
    limits = [limit for limit in (_ALL_MAPPINGS, _PRIVATE_MAPPINGS) if _allowed(limit) < math.inf]
    return " and ".join(f"{limit.command} {int(_allowed(limit)) >> 10}" for limit in limits)


def check_room(purpose: str, *, mapped: int, private: int = 0) -> None:
    """Refuse to go on unless `mapped` more bytes can be mapped, of which `private` are this process's own data."""
    for limit, needed in ((_ALL_MAPPINGS, mapped), (_PRIVATE_MAPPINGS, private)):
        allowed = _allowed(limit)
        if allowed == math.inf:
            continue
        total = (status_bytes(limit.usage) or 0) + needed
        if total > allowed:
            raise ContigoError(
                f"out of memory: `{limit.command}` allows each process {int(allowed) // _MEGABYTE} MB, "
                f"and it needs {math.ceil(total / _MEGABYTE)} MB {purpose}"
            )


def hold_reserve() -> None:
    """Set some room aside: a rank that has run out still needs a little, to tell the others."""
    _reserve.append(mmap.mmap(-1, _RESERVE_BYTES, flags=mmap.MAP_PRIVATE))


def release_reserve() -> None:
    _reserve.clear()


def was_reached() -> bool:
    """Whether this process has come so near `ulimit -v` that a small allocation may have failed."""
    return (status_bytes("VmPeak") or 0) + _RESERVE_BYTES > _allowed(_ALL_MAPPINGS)


def _allowed(limit: _Limit) -> float:
    soft, _ = resource.getrlimit(limit.resource)
    return math.inf if soft == resource.RLIM_INFINITY else soft
