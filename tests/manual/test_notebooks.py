from pathlib import Path

import nbclient
import nbformat
import pytest
from outputs import alarms

COLAB = Path(__file__).resolve().parents[2] / "colab"
pytestmark = pytest.mark.slow
# A short warmup, two modes, a funnel, and chains that took no step.
INTENDED_ALARMS = {"3_when_it_says_no": ["Not converged"] * 4, "4_jax": ["Not converged"]}


def case(path):
    """One that calls ArviZ runs under both of its versions."""
    marks = [pytest.mark.both_environments] if b"import arviz" in path.read_bytes() else []
    return pytest.param(path, marks=marks, id=path.stem)


@pytest.mark.parametrize("path", [case(path) for path in sorted(COLAB.glob("*.ipynb"))])
def test_notebook_draws_and_gives_the_verdicts_that_it_describes(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    check_outputs(notebook, path)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    check_outputs(notebook, path)


def check_outputs(notebook, path):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    text = "\n".join(output.get("text") or output.get("data", {}).get("text/plain", "") for output in outputs)
    assert "Converged:" in text
    assert sorted(alarms(text)) == sorted(INTENDED_ALARMS.get(path.stem, [])), text
