"""Builds the C kernels. The metadata is in setup.cfg."""

from setuptools import find_packages, setup
from setuptools.command.build_py import build_py

BUILD_SCRIPTS = {"setup", "build_kernels"}
FOLDERS = find_packages(include=["commands*", "dht*", "kmer*", "traversal*"])


class BuildWithoutScripts(build_py):
    """The repository's root is the package, so its build scripts have to be left out by name."""

    def find_package_modules(self, package: str, package_dir: str) -> list[tuple[str, str, str]]:
        modules = super().find_package_modules(package, package_dir)
        return [module for module in modules if module[1] not in BUILD_SCRIPTS]


setup(
    packages=["contigo", *(f"contigo.{folder}" for folder in FOLDERS)],
    cffi_modules=["build_kernels.py:builder"],
    cmdclass={"build_py": BuildWithoutScripts},
)
