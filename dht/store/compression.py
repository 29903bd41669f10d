"""Compresses an output as its name asks. Nothing here needs MPI.

All four formats allow whole compressed members to be laid end to end, so each rank compresses its own
parts. A library is loaded only when its format is written.
"""

import sys
from collections.abc import Callable

_XZ_PRESET = 2  # takes 17 MB on each rank; the default takes 94 MB, and many times as long


def _gzip(data: memoryview) -> bytes:
    from isal import igzip

    return igzip.compress(data, mtime=0)


def _bzip2(data: memoryview) -> bytes:
    import bz2

    return bz2.compress(data)


def _xz(data: memoryview) -> bytes:
    import lzma

    return lzma.compress(data, preset=_XZ_PRESET)


def _zstd(data: memoryview) -> bytes:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd.compress(data, options={zstd.CompressionParameter.checksum_flag: 1})


# By a name's suffix, the function that makes one member.
COMPRESSORS: dict[str, Callable[[memoryview], bytes]] = {".gz": _gzip, ".bz2": _bzip2, ".xz": _xz, ".zst": _zstd}
