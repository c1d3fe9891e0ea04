"""Every notebook runs from top to bottom. Each asserts its own answers."""

import json
import re
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def pictures(notebook):
    return sum("image/png" in output.get("data", ()) for output in outputs(notebook))


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """A kernel of this interpreter: the user's own "python3" may be another environment's."""
    folder = tmp_path / "jupyter" / "kernels" / "under-test"
    folder.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (folder / "kernel.json").write_text(json.dumps({"argv": argv, "language": "python"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)  # it would replace the inline pictures
    return folder.name


def test_the_notebooks_are_found():
    assert NOTEBOOKS


@each_notebook
def test_it_runs(path, kernel, tmp_path, request):
    if "slurm" in path.stem:
        request.getfixturevalue("slurm")
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    (folder := tmp_path / "empty").mkdir()
    NotebookClient(notebook, kernel_name=kernel, timeout=240).execute(cwd=str(folder))
    assert pictures(notebook) == stored
    assert not list(folder.iterdir())


@each_notebook
def test_its_stored_outputs_are_fit_to_publish(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert pictures(notebook)
    assert path.stat().st_size < 400_000
    for output in outputs(notebook):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"
        data = output.get("data", {})
        assert not any("widget" in kind for kind in data), "a widget needs a running kernel"
        text = output.get("text", "") + data.get("text/plain", "") + data.get("text/html", "")
        assert not re.search(r"://|(?<![\w<])/\w+/", text), "an address or a path"
