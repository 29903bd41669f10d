"""The manual's examples run, its links lead somewhere, and it has every public name."""

import importlib
import os
import re
import sys
from pathlib import Path

import pytest

import contigo
import reference
import samples
from harness import ROOT, on_ranks, run, shared

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))


def pages_with(language):
    """The service's examples need a server beside them, and run among its own tests."""
    return [page for page in PAGES if blocks(page, language) and page.name != "service.md"]


@pytest.mark.slow
@pytest.mark.parametrize("page", pages_with("sh"), ids=lambda page: page.name)
def test_shell_examples(page, tmp_path):
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    run(["bash", "-e", "-c", blocks(page, "sh")], env=path, cwd=tmp_path)
    outputs = re.findall(r" -o (\S+)", blocks(page, "sh"))
    assert outputs and all((tmp_path / name).stat().st_size for name in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("page", pages_with("python"), ids=lambda page: page.name)
def test_python_examples(page, tmp_path):
    program = blocks(page, "python") + "\nprint('reached the end')"
    assert run([sys.executable, "-m", "mpi4py", "-c", program], 2, cwd=tmp_path).stdout.count("reached the end") == 2


@on_ranks(2)
def test_the_example_backend_handles_cycles(comm, tmp):
    exec(blocks(ROOT / "docs/architecture.md", "python").partition("contigo.simulate")[0], names := {})
    reads = samples.awkward_reads(7, 16)
    path = shared(comm, tmp / "in.fq", samples.fastq(reads))
    contigo.contigs(path, tmp / "out.fa", k=16, backend=names["jumping"], local_merge=False)
    assert "circular" in (text := (tmp / "out.fa").read_text()) and text == reference.contigs(reads, 16, 2)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], anchor


def test_every_public_name_is_documented():
    text = (ROOT / "docs/library.md").read_text()
    for package in ("contigo", "contigo.dht", "contigo.kmer", "contigo.traversal", "contigo.client"):
        module = importlib.import_module(package)
        assert all(name in text and getattr(module, name) for name in module.__all__), package
