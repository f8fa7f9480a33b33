"""The example notebook on a real kernel, and what its cells showed."""

import base64
import io
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from PIL import Image

NOTEBOOK = Path(__file__).parent.parent / "examples" / "study_to_paper.ipynb"
ON_WORKERS = """
import dataclasses, os

class Where(Odometer):
    threshold = 0

    def score(self, sample):
        return super().score(sample), str(os.getpid())

small = dataclasses.replace(study, detectors={"odometer": Where()}, calibrate=None, runs=4)
here, there = (small.run(workers=n, batch=2).runs for n in (1, 2))
assert here["peak"].equals(there["peak"]) and here["peak"].notna().all()
assert set(here["diagnosis"]) == {str(os.getpid())} and not set(here["diagnosis"]) & set(there["diagnosis"])
"""


def test_it_is_stored_without_outputs():
    nbformat.validate(notebook := nbformat.read(NOTEBOOK, 4))
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


@pytest.mark.slow
def test_each_cell_shows_one_thing(tmp_path, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setenv("PYTHONPATH", str(NOTEBOOK.parents[1]))
    notebook = nbformat.read(NOTEBOOK, 4)
    notebook.cells.append(nbformat.v4.new_code_cell(ON_WORKERS))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [  # the notice of a first compilation blanks itself
        [output for output in cell.outputs if output.get("data") != {"text/plain": ""}]
        for cell in notebook.cells
        if cell.cell_type == "code"
    ]
    assert [*map(len, shown)] == [0, *[1] * 8, 0], [str(outputs)[:300] for outputs in shown]
    study, results, run, curve, tests, latex, replay, again = (outputs[0] for outputs in shown[1:-1])
    for output in (run, curve, again):
        picture = Image.open(io.BytesIO(base64.b64decode(output.data["image/png"])))
        assert len(picture.convert("RGB").getcolors(2**24)) > 100
    for output in (study, results, tests, replay):
        html = output.data["text/html"]
        assert html.count("<table") == 1 and "odometer" in html and 'class="warning"' not in html
    assert "False alarms" in results.data["text/plain"] and "matches" in replay.data["text/plain"]
    assert "odometer against cusum" in tests.data["text/html"]
    assert latex.name == "stdout" and r"\caption{Detection at 5\% false alarms}" in latex.text
    assert (tmp_path / "detection_time.pdf").read_bytes().startswith(b"%PDF")
    assert r"\label{tab:tests}" in (tmp_path / "tests.tex").read_text()
