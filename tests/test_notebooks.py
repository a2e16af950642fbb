"""Every notebook runs from top to bottom, on a tiny scan."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
PARAMETERS = """
settings = {"dataset": "phantom_tiny", "dataset.frames": 4, "effort": 0.02}
settings["monitor.pictures"] = False
weights = [1e-8]
"""


def test_the_notebooks_run(tmp_path):
    # One kernel serves all, emptied in between, because starting one imports torch anew.
    joined = nbformat.v4.new_notebook()
    for path in NOTEBOOKS:
        joined.cells.append(nbformat.v4.new_code_cell("%reset -f"))
        for cell in nbformat.read(path, as_version=4).cells:
            if cell.cell_type == "code":
                is_parameters = "parameters" in cell.metadata.get("tags", [])
                source = PARAMETERS if is_parameters else cell.source
                joined.cells.append(nbformat.v4.new_code_cell(source))
    NotebookClient(joined, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in joined.cells for output in cell.outputs]
    assert len(NOTEBOOKS) == 3
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
    assert "'huber':" in outputs[-1]["data"]["text/plain"]
    assert any("heldout_error" in output.get("data", {}).get("text/html", "") for output in outputs)
