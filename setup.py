"""Builds the C kernels. The metadata is in setup.cfg."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

BUILD_SCRIPTS = {"setup", "build_kernels"}
FOLDERS = find_packages(include=["commands*", "dht*", "kmer*", "traversal*"])
MOST_COMPILERS = 8  # the longest file takes about an eighth of the time, and login nodes are shared


class BuildWithoutScripts(build_py):
    """The repository's root is the package, so its build scripts have to be left out by name."""

    def find_package_modules(self, package: str, package_dir: str) -> list[tuple[str, str, str]]:
        modules = super().find_package_modules(package, package_dir)
        return [(owner, name, path) for owner, name, path in modules if name not in BUILD_SCRIPTS]


class BuildInParallel(build_ext):
    """setuptools builds several extensions at once, but the files of one extension one after another."""

    def build_extension(self, extension: Extension) -> None:
        compile_in_turn = self.compiler.compile

        def compile_at_once(sources: list[str], **options: Any) -> list[str]:
            def object_of(source: str) -> str:
                return compile_in_turn([source], **options)[0]

            with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_COMPILERS)) as compilers:
                return list(compilers.map(object_of, sources))

        self.compiler.compile = compile_at_once
        super().build_extension(extension)


setup(
    packages=["contigo", *(f"contigo.{folder}" for folder in FOLDERS)],
    cffi_modules=["build_kernels.py:builder"],
    cmdclass={"build_py": BuildWithoutScripts, "build_ext": BuildInParallel},
)
