"""Huge pages for memory that MPI shares between ranks.

With small pages, most of the time of a random probe into a large table goes into translating its address. Linux gives
shared memory huge pages on request, but only through a mapping that is aligned to them, and MPI's is not.
"""

from pathlib import Path

from .native import kernels

_WORTH_IT_BYTES = 32 << 20  # the processor's caches of addresses nearly cover less


class AlignedMapping:
    """A second, aligned mapping of the shared memory at an address, where the system allows one.

    The same byte lies `shift` bytes further on. That is 0 if there is no second mapping.
    """

    def __init__(self, address: int, size: int) -> None:
        self.shift = 0
        self._start = 0
        self._size = size
        offset = _offset_in_shared_file(address, size) if size >= _WORTH_IT_BYTES else None
        if offset is not None:
            self._start = kernels.map_aligned(address, size, offset)
        if self._start:
            self.shift = self._start - address

    def use_huge_pages(self, address: int, size: int) -> None:
        """For a range of the second mapping that holds nothing yet."""
        if self._start:
            kernels.collapse_pages(address, size)

    def close(self) -> None:
        if self._start:
            kernels.unmap(self._start, self._size)


def _offset_in_shared_file(address: int, size: int) -> int | None:
    """None unless the whole range lies in one shared mapping."""
    try:
        lines = Path("/proc/self/maps").read_bytes().splitlines()
    except OSError:
        return None
    for line in lines:
        span, permissions, offset = line.split()[:3]
        start, stop = (int(bound, 16) for bound in span.split(b"-"))
        if start <= address and address + size <= stop and permissions.endswith(b"s"):
            return int(offset, 16) + address - start
    return None
