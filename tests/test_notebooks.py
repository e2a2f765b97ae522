import sys
from pathlib import Path

import compiling
import nbformat
import pytest
from nbclient import NotebookClient

pytestmark = pytest.mark.slow

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs(path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    notebook = nbformat.read(path, as_version=4)
    if "import functional" in path.read_text():  # it runs its own compiled code at length
        monkeypatch.delenv("XLA_FLAGS", raising=False)
    else:
        notebook.cells.insert(0, nbformat.v4.new_code_cell(compiling.PREAMBLE))
    notebook = NotebookClient(notebook, timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert outputs and not [output for output in outputs if "Warning" in output.get("text", "")]
