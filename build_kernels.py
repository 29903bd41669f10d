"""Describes `contigo._kernels` to cffi: every C file of the package, in one extension module.

Each folder declares what Python may call in its `kernels.h`. No MPI header or library is needed.
"""

import os
import re
from pathlib import Path

from cffi import FFI

LAYERS = [Path("dht"), Path("kmer"), Path("traversal")]
FLAGS = ["-std=gnu11", "-Wall", "-Wextra", "-fvisibility=hidden"]
# Unless CFLAGS has a level of its own. Line numbers serve a profiler; full debugging data slows the build.
OPTIMISED = ["-O3", "-g1"]


def files(pattern: str) -> list[Path]:
    """A header may use the types of the folder above it, so that folder's files come first."""
    found = []
    for layer in LAYERS:
        found += sorted(layer.rglob(pattern), key=lambda path: (path.parent, path.name))
    return found


def declarations(header: Path) -> str:
    """cffi reads C, but not the preprocessor's lines."""
    return re.sub(r"^#.*$", "", header.read_text(), flags=re.MULTILINE)


builder = FFI()
for header in files("kernels.h"):
    builder.cdef(declarations(header))
builder.set_source(
    "contigo._kernels",
    "\n".join(f'#include "{header.as_posix()}"' for header in files("kernels.h")),
    sources=[str(path) for path in files("*.c")],
    depends=[str(path) for path in files("*.h")],
    include_dirs=["."],
    libraries=["m"],
    extra_compile_args=FLAGS if "-O" in os.environ.get("CFLAGS", "") else FLAGS + OPTIMISED,
)
