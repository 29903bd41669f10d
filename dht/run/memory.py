"""How much memory a rank may use, and how much it has used."""

import math
import os
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path

from ...errors import ContigoError, UsageError
from ..rma.team import Team

_UNITS = {"": 1, "K": 1 << 10, "M": 1 << 20, "G": 1 << 30, "T": 1 << 40}
_WORKING_BYTES = 32 << 20  # buffers and scratch that every rank needs, beside the aggregation buffers
_SHARE_TO_EXTRAPOLATE = 0.03


def parse_size(size: int | str) -> int:
    """Bytes, from a number or from text such as 500M or 1.5GiB. Units are powers of 1024."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([KMGT]?)(I?B)?", str(size).strip().upper())
    if not match or not (parsed := int(float(match[1]) * _UNITS[match[2]])):
        raise UsageError(f"{size!r} is not a size such as 500M or 2G")
    return parsed


def show_size(size: float) -> str:
    return f"{size / (1 << 30):.1f}G" if size >= 1 << 30 else f"{size / (1 << 20):.0f}M"


def node_limit() -> int:
    """The machine's memory, or the least limit of the control groups that this process is in."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for level in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{controllers}{level}", name).read_text()))
    return min(limits)


def _status(field: str) -> int:
    with suppress(OSError):
        if match := re.search(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return int(match[1]) << 10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss << (0 if sys.platform == "darwin" else 10)


def resident() -> int:
    return _status("VmRSS")


def peak() -> int:
    """The most that was resident, counting the pages of other ranks' windows that this rank touched."""
    return _status("VmHWM")


def forget_peak() -> None:
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


class Budget:
    """A node's memory limit, shared evenly by its ranks. Creating it is collective."""

    def __init__(self, team: Team, limit: int | str | None, reserved: int = 0) -> None:
        self._limit = node_limit() if limit is None else parse_size(limit)
        self._ranks, self._nodes = team.node.size, team.sum(team.node.rank == 0)
        self._base = (
            resident() + _WORKING_BYTES + reserved + min(team.tuning.buffer_bytes, team.size * team.tuning.frame_bytes)
        )
        if limit is not None and self.spare() <= 0:
            needed = show_size((self._base + _WORKING_BYTES) * self._ranks)
            raise ContigoError(
                f"--max-memory {show_size(self._limit)} is too little to start {self._ranks} rank(s): give {needed}"
            )

    def spare(self) -> int:
        """What this rank may use for its data."""
        return self._limit // self._ranks - self._base

    def foresee(self, size: float, share: float, what: str) -> None:
        """Stop now if data that needs `size` bytes with this share of it seen will not fit in the end."""
        whole = size / share if share >= _SHARE_TO_EXTRAPOLATE else size
        if whole > max(self.spare(), _WORKING_BYTES):
            nodes = math.ceil(self._nodes * whole / max(self.spare(), 1))
            raise ContigoError(
                f"{what} will need about {show_size(1.1 * (whole + self._base) * self._ranks)} on each node, and the "
                f"limit is {show_size(self._limit)}: raise --max-memory or --min-count, or use {nodes} nodes"
            )
