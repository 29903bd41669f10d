"""Describes `contigo._kernels` to cffi: every C file of the package, in one extension module.

Each layer declares what Python may call in its `kernels.h`. No MPI header or library is needed.
"""

import os
import re
from pathlib import Path

from cffi import FFI

LAYERS = [Path("dht"), Path("kmer"), Path("traversal")]
HEADERS = [layer / "kernels.h" for layer in LAYERS]
OPTIMISE = [] if "-O" in os.environ.get("CFLAGS", "") else ["-O3"]

builder = FFI()
for header in HEADERS:
    builder.cdef(re.sub(r"^#.*$", "", header.read_text(), flags=re.MULTILINE))
builder.set_source(
    "contigo._kernels",
    "\n".join(f'#include "{header.as_posix()}"' for header in HEADERS),
    sources=sorted(str(path) for layer in LAYERS for path in layer.glob("*.c")),
    depends=sorted(str(path) for layer in LAYERS for path in layer.glob("*.h")),
    include_dirs=["."],
    extra_compile_args=[*OPTIMISE, "-std=gnu11", "-Wall", "-Wextra", "-fvisibility=hidden"],
)
