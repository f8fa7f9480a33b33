"""The terminal and the report show the same tables."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import testbed
from attacks import Between, Bias
from experiments.report import write_report
from experiments.terminal.results import summary_lines
from plants import Recording
from testbed.detectors import Pca
from testbed.views import summary
from testbed.views.catalog import tables_of
from testbed.views.cells import Column
from testbed.views.stored import Stored
from tests.experiments.pages import Page

SAMPLES = Path(__file__).parents[1] / "testbed" / "stored"
KINDS = ["format_1", "format_2", "format_2_benchmark", "format_2_smallest", "format_2_worst", "recording"]


def results_of(kind, folder):
    if kind != "recording":
        return testbed.load(shutil.copytree(SAMPLES / kind, folder / "out"))
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(160, 2)), columns=["level", "flow"])
    rows["label"] = rows.index.isin(range(120, 130)).astype(int)
    rows.loc[122:129, "level"] = 15
    rows.to_csv(folder / "data.csv", index=False)
    plant = Recording(train=folder / "data.csv", train_rows=100, labels="label")
    attack = Bias(signal="flow", size=20.0, start=Between(low=35, high=50))
    return testbed.Study(plant=plant, attack=attack, detectors=[Pca()], runs=3).run(folder / "out", workers=1)


def in_order(printed, cells):
    """A cell of the page may go on with small print."""
    cells = iter(cells)
    return all(any(f"{cell} ".startswith(f"{words} ") for cell in cells) for words in printed)


@pytest.mark.parametrize("kind", KINDS)
def test_the_terminal_and_the_report_show_the_same_cells(kind, tmp_path):
    results = results_of(kind, tmp_path)
    lines, page = summary_lines(results), Page(write_report(results))
    assert all(len(line) <= 100 for line in lines if "testbed replay" not in line)
    rows = [re.split("  +", line.strip()) for line in lines if re.match(r"  \S.*  ", line)]
    rows = [row for row in rows if any(re.match(r"\d", cell) for cell in row)]  # not the headers
    assert rows and all(any(in_order(row, cells) for cells in page.rows) for row in rows)

    printed, shown = " ".join(" ".join(lines).split()), " ".join(page.text.split())
    for cell in page.rows[1]:  # the main table's first row, less its small print
        assert re.split(r" \d+ of \d+$| middle 95%", cell)[0] in printed
    for table in tables_of(Stored(results), with_details=False).values():
        for sentence in (*table.notes, *table.legend.values()):
            assert sentence in printed and sentence in shown


def test_one_line_shows_a_new_metric_in_both(tmp_path, monkeypatch):
    monkeypatch.setattr(summary, "SUMMARY", [*summary.SUMMARY, Column("Cost", "cost", "J", "Energy used.")])
    results = results_of("format_2", tmp_path)
    results.summary[["cost", "cost_low", "cost_high"]] = [1.5, 1.25, 2.0]
    for text in ("\n".join(summary_lines(results)), Page(write_report(results)).text):
        assert text.count("1.5 J [1.25, 2]") == len(results.summary) and "Energy used." in text


def test_the_terminal_needs_neither_matplotlib_nor_scipy_stats():
    program = (
        "import sys, testbed; from experiments.terminal.results import summary_lines\n"
        "assert summary_lines(testbed.load(sys.argv[1])); print(*sys.modules)"
    )
    command = [sys.executable, "-c", program, SAMPLES / "format_2"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "testbed.views.summary" in loaded and not {"matplotlib", "scipy.stats"} & set(loaded)
