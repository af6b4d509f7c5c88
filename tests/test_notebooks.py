"""Every code cell of every notebook runs, and the stored outputs are fit to publish."""

import json
import pathlib
import warnings

import matplotlib
import pytest
from matplotlib import pyplot
from selection import in_ci

FOLDER = pathlib.Path(__file__).parent.parent / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
# The others repeat, on more data, the fits that the manual's pages make.
QUICK = [path for path in NOTEBOOKS if not path.name.startswith(("02", "03", "07"))]


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.slow
@pytest.mark.parametrize("path", in_ci(NOTEBOOKS, *QUICK), ids=lambda path: path.stem)
def test_cells_run(path, monkeypatch):
    def draw_and_close():
        pyplot.gcf().canvas.draw()
        pyplot.close("all")

    monkeypatch.chdir(FOLDER)
    pyplot.switch_backend("Agg")
    monkeypatch.setattr(pyplot, "show", draw_and_close)
    names = {"__name__": "__main__"}
    with matplotlib.rc_context(), warnings.catch_warnings():
        for number, cell in enumerate(code_cells(path), 1):
            exec(compile("".join(cell["source"]), f"{path.name}, cell {number}", "exec"), names)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_stored_outputs_have_pictures_and_no_complaints(path):
    cells = code_cells(path)
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        assert output["output_type"] != "error" and output.get("name") != "stderr", output
