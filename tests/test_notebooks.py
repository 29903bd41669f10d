"""Every notebook runs, its exercises are not yet solved, and its solutions are right."""

import nbformat
import pytest
from nbclient import NotebookClient

from harness import ROOT, TIMEOUT


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path):
    stored, notebook = nbformat.read(path, 4), nbformat.read(path, 4)
    NotebookClient(notebook, timeout=TIMEOUT, resources={"metadata": {"path": str(path.parent)}}).execute()
    for version in (stored, notebook):  # the stored outputs are what a code host shows
        verdicts = {tag: cell.outputs[0].text for cell in version.cells for tag in cell.metadata.get("tags", [])}
        assert verdicts["attempt"].startswith("Not yet") and verdicts["solved"] == "Right.\n"
        assert any("image/png" in out.get("data", {}) for cell in version.cells for out in cell.get("outputs", []))
