import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def marked(path):
    is_slow = path.stem.endswith(("first-net", "manufacturing-line", "learned-flows"))
    return pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize("path", [marked(path) for path in NOTEBOOKS])
def test_notebook_has_its_outputs_and_runs(path, monkeypatch, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert sum(bool(cell.outputs) for cell in code) > len(code) / 2
    monkeypatch.setenv("PETRIJAX_QUICK", "1")
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path)
