"""Describes `contigo._kernels` to cffi: every C file of the package, in one extension module.

Each folder declares what Python may call in its `kernels.h`. No MPI header or library is needed.
"""

import os
import re
from pathlib import Path

from cffi import FFI

LAYERS = [Path("dht"), Path("kmer"), Path("traversal")]
# A header may use the types of the folder above it, so that one comes first.
HEADERS = [header for layer in LAYERS for header in sorted(layer.rglob("kernels.h"), key=lambda path: path.parent)]
OPTIMISE = [] if "-O" in os.environ.get("CFLAGS", "") else ["-O3"]

builder = FFI()
for header in HEADERS:
    builder.cdef(re.sub(r"^#.*$", "", header.read_text(), flags=re.MULTILINE))
builder.set_source(
    "contigo._kernels",
    "\n".join(f'#include "{header.as_posix()}"' for header in HEADERS),
    sources=sorted(str(path) for layer in LAYERS for path in layer.rglob("*.c")),
    depends=sorted(str(path) for layer in LAYERS for path in layer.rglob("*.h")),
    include_dirs=["."],
    extra_compile_args=[*OPTIMISE, "-std=gnu11", "-Wall", "-Wextra", "-fvisibility=hidden"],
)
