"""The source stays easy to find one's way in. import-linter holds the layers: see pyproject.toml."""

import ast
from collections import Counter

from harness import ROOT

MOST_FILES = 18
PACKAGES = ["commands", "dht", "kmer", "traversal"]


def sources(folders):
    paths = (path for folder in folders for path in (ROOT / folder).rglob("*"))
    return [path for path in paths if path.suffix in (".py", ".c")]


def test_no_folder_has_too_many_files():
    files = [*ROOT.glob("*.py"), *sources([*PACKAGES, "benchmarks", "docs", "notebooks", "tests"])]
    counts = Counter(str(path.parent.relative_to(ROOT)) for path in files)
    assert counts["dht/local"] > 0
    assert {folder: count for folder, count in counts.items() if count > MOST_FILES} == {}


def test_every_folder_of_the_package_says_what_it_is_for():
    """Without its `__init__.py`, a folder would also be left out of the wheel."""
    folders = {path.parent for path in sources(PACKAGES)}
    assert len(folders) > len(PACKAGES)
    for folder in folders:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text())), folder
