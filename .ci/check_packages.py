"""Checks that a wheel and a source archive hold every file of the package: check_packages.py WHEEL ARCHIVE."""

import subprocess
import sys
import tarfile
import zipfile

PACKAGE = ["commands", "dht", "kmer", "traversal", "py.typed", ":(glob)*.py"]
BUILD_SCRIPTS = {"setup.py", "build_kernels.py"}


def main(wheel_path: str, archive_path: str) -> None:
    tracked = set(subprocess.check_output(["git", "ls-files", *PACKAGE], text=True).splitlines())
    needed_to_run = {name for name in tracked - BUILD_SCRIPTS if not name.endswith((".c", ".h"))}
    with zipfile.ZipFile(wheel_path) as wheel:
        in_wheel = {name.removeprefix("contigo/") for name in wheel.namelist() if name.startswith("contigo/")}
    with tarfile.open(archive_path) as archive:
        in_archive = {name.partition("/")[2] for name in archive.getnames()}
    kernels = {name for name in in_wheel if name.startswith("_kernels.")}

    faults = [f"the wheel lacks {name}" for name in needed_to_run - in_wheel]
    faults += [f"the wheel should not hold {name}" for name in in_wheel - needed_to_run - kernels]
    faults += [f"the source archive lacks {name}" for name in tracked - in_archive]
    if not kernels:
        faults.append("the wheel lacks the kernels")
    if faults:
        sys.exit("\n".join(sorted(faults)))
    print(f"The wheel holds {len(in_wheel)} files, and the source archive all {len(tracked)} of the package.")


if __name__ == "__main__":
    main(*sys.argv[1:])
