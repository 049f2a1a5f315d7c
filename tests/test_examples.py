"""Every notebook in examples/ runs from top to bottom, at a small size."""

import json
import re
import sys
from pathlib import Path

import jax
import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "examples").glob("*.ipynb"))


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """This interpreter, whichever kernels the user has installed."""
    folder = tmp_path / "kernels" / "under-test"
    folder.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (folder / "kernel.json").write_text(json.dumps({"argv": command, "language": "python"}))
    for name in ("JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("SSMC_EXAMPLE_SMALL", "1")
    for name in ("MPLBACKEND", "JAX_NUMPY_DTYPE_PROMOTION", "JAX_NUMPY_RANK_PROMOTION"):
        monkeypatch.delenv(name, raising=False)
    return folder.name


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_is_stored_with_small_outputs_of_one_clean_run(path):
    cells = [x for x in nbformat.read(path, as_version=4).cells if x.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert "pip" in cells[0].source and " on " in cells[1].outputs[0].text
    outputs = json.dumps([cell.outputs for cell in cells])
    assert "image/png" in outputs and path.stat().st_size < 100_000
    assert not re.search(r"Warning|site-packages|\"stderr\"", outputs)


def test_the_install_cell_keeps_the_installed_jax(monkeypatch):
    calls, source = [], "git+https://example.org/ssmc"
    monkeypatch.setenv("SSMC_SOURCE", source)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: name != "ssmc_jax")
    monkeypatch.setattr("subprocess.check_call", calls.append)
    for path in NOTEBOOKS:
        exec(nbformat.read(path, as_version=4).cells[1].source, {})
        assert calls.pop()[-3:-1] == [source, f"jax=={jax.__version__}"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path, kernel, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, kernel_name=kernel, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
