"""Runs each notebook and stores its outputs, without progress bars, logs or the paths in warnings."""

import re
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat


def tidy(output):
    if output.get("name") == "stderr":
        output.text = "".join(re.findall(r"ConvergenceWarning: .*\n", output.text))
    return output.get("text") != ""


for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = list(filter(tidy, cell.outputs))
    notebook.metadata = {"kernelspec": notebook.metadata.kernelspec}
    nbformat.write(notebook, path)
