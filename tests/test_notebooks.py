"""Every notebook runs, its exercises are not yet solved, and its solutions are right."""

import pytest

from harness import ROOT, TIMEOUT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path):
    import nbformat
    from nbclient import NotebookClient

    check_outputs(nbformat.read(path, 4))  # the stored outputs are what a code host shows
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=TIMEOUT, resources={"metadata": {"path": str(path.parent)}}).execute()
    check_outputs(notebook)


def check_outputs(notebook):
    verdicts = {tag: cell.outputs[0].text for cell in notebook.cells for tag in cell.metadata.get("tags", [])}
    assert verdicts["attempt"].startswith("Not yet")
    assert verdicts["solved"] == "Right.\n"
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
