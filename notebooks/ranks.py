"""`%load_ext ranks` lets a notebook cell run on real MPI ranks.

    %%ranks 2 [--tcp] [--timeout SECONDS] [--with NAME ...]

The cell is the whole program, started by mpiexec in a scratch directory, `folder`. `--with` copies notebook
variables into it. Whatever each rank leaves in a variable named `result` comes back as the list `results`.
"""

import argparse
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

_ON_EACH_RANK = """
import pickle, runpy, sys
from mpi4py import MPI
names = runpy.run_path("cell.py", pickle.load(open("given.pickle", "rb")), "__main__")
with open(f"result-{MPI.COMM_WORLD.rank}.pickle", "wb") as file:
    pickle.dump(names.get("result"), file)
"""
_SETTINGS = {"MPI4PY_RC_THREAD_LEVEL": "serialized", "OMPI_MCA_btl_vader_single_copy_mechanism": "none"}
_LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
_TCP = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": _LOOPBACK, "MPIR_CVAR_NOLOCAL": "1"}

_scratch = tempfile.TemporaryDirectory(prefix="contigo-notebook-")
folder = Path(_scratch.name)


def check(right: object, hint: str) -> None:
    """The verdict on an exercise."""
    print("Right." if right else f"Not yet: {hint}")


@cache
def _launcher(ranks: int) -> list[str]:
    code = f"from contigo.commands.launch import launcher; print(*launcher({ranks}), sep='\\n')"
    return subprocess.check_output([sys.executable, "-c", code], text=True, cwd=folder).splitlines()


@cache
def _own_network() -> list[str]:
    """Where Linux allows it, TCP runs in a network namespace that has only loopback."""
    prefix = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    works = shutil.which("unshare") and not subprocess.run([*prefix, "true"], capture_output=True).returncode
    return prefix if works else []


def _run(line: str, cell: str, notebook: dict[str, Any]) -> None:
    parser = argparse.ArgumentParser("%%ranks")
    parser.add_argument("ranks", type=int)
    parser.add_argument("--tcp", action="store_true")
    parser.add_argument("--timeout", type=float, default=90)
    parser.add_argument("--with", dest="given", nargs="*", default=[])
    options = parser.parse_args(line.split())
    (folder / "cell.py").write_text(cell)
    (folder / "given.pickle").write_bytes(pickle.dumps({name: notebook[name] for name in options.given}))
    # `-m mpi4py` aborts all ranks if one raises.
    command = [*_launcher(options.ranks), sys.executable, "-m", "mpi4py", "-c", _ON_EACH_RANK]
    command, settings = ([*_own_network(), *command], _SETTINGS | _TCP) if options.tcp else (command, _SETTINGS)
    pipes: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    notebook["results"] = None
    with subprocess.Popen(command, cwd=folder, env=os.environ | settings, text=True, **pipes) as launcher:
        try:
            print(launcher.communicate(timeout=options.timeout)[0], end="")
        except subprocess.TimeoutExpired:
            return print(f"Stopped: the ranks were still running after {options.timeout:g} seconds.")
        finally:
            launcher.terminate()
    if launcher.returncode:
        raise RuntimeError("a rank failed: its traceback is above")
    notebook["results"] = [pickle.loads((folder / f"result-{r}.pickle").read_bytes()) for r in range(options.ranks)]


def load_ipython_extension(shell: Any) -> None:
    shell.register_magic_function(lambda line, cell: _run(line, cell, shell.user_ns), "cell", "ranks")
