"""Describes `contigo._kernels` to cffi: every C file of the package, in one extension module.

Each folder declares what Python may call in its `kernels.h`. No MPI header or library is needed.
"""

import os
import re
import shlex
import subprocess
import sysconfig
import tempfile
from pathlib import Path

from cffi import FFI

LAYERS = [Path("dht"), Path("kmer"), Path("traversal")]
FLAGS = ["-std=gnu11", "-Wall", "-Wextra", "-fvisibility=hidden"]
# Unless CFLAGS has a level of its own. Line numbers serve a profiler; full debugging data slows the build.
OPTIMISED = ["-O3", "-g1"]
# Intel's Skylake and its kin decode a jump anew each time if it crosses a 32-byte boundary. Left to chance, that can
# cost the counter a tenth of its speed. The first spelling is GCC's, and the second Clang's.
ALIGNED_JUMPS = ["-Wa,-mbranches-within-32B-boundaries", "-mbranches-within-32B-boundaries"]


def files(pattern: str) -> list[Path]:
    """A header may use the types of the folder above it, so that folder's files come first."""
    found = []
    for layer in LAYERS:
        found += sorted(layer.rglob(pattern), key=lambda path: (path.parent, path.name))
    return found


def declarations(header: Path) -> str:
    """cffi reads C, but not the preprocessor's lines."""
    return re.sub(r"^#.*$", "", header.read_text(), flags=re.MULTILINE)


def is_accepted(flag: str) -> bool:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    with tempfile.TemporaryDirectory() as folder:
        command = [*compiler, flag, "-Werror", "-x", "c", "-c", "-", "-o", os.path.join(folder, "trial.o")]
        try:
            return subprocess.run(command, input=b"int trial;", capture_output=True).returncode == 0
        except OSError:
            return False


def flags() -> list[str]:
    if "-O" in os.environ.get("CFLAGS", ""):
        return FLAGS
    return FLAGS + OPTIMISED + [flag for flag in ALIGNED_JUMPS if is_accepted(flag)][:1]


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
    extra_compile_args=flags(),
)
