"""A study's report, and the picture of a replayed run."""

from functools import partial
from os import PathLike
from pathlib import Path

from experiments.report import layout
from experiments.report.page import write_files, write_page
from testbed import Results
from testbed.errors import TestbedError
from testbed.study.comparison import Replay
from testbed.study.storage.files import local
from testbed.study.storage.manifest import Limit
from testbed.views.figures import style as figures
from testbed.views.figures.run.drawing import draw_chart
from testbed.views.figures.run.example import run_chart
from testbed.views.figures.run.pair import pair_chart
from testbed.views.figures.run.record import Run
from testbed.views.stored import Stored


def write_report(results_or_folder: Results | str | PathLike[str]) -> Path:
    """Write the report of a study, a recording, a benchmark or a search into its folder.

    The page `report.html` is self-contained, and opens with the answer in a few sentences. Each figure is
    also stored in `figures/`, as PNG and PDF. An earlier report is replaced. Only the stored files are read,
    so your own classes need not be importable. The report of an unfinished study has no rates.

    Args:
        results_or_folder: The results, or the path of their folder.

    Returns:
        The path of the page.

    Raises:
        TestbedError: If the folder holds no results, its config or manifest was edited, or it cannot be
            written.

    Examples:
        >>> import testbed
        >>> from plants import TrainGate
        >>> from testbed.detectors import Residual
        >>> study = testbed.Study(plant=TrainGate(), detectors=[Residual()], runs=4, horizon=2, traces=0)
        >>> write_report(study.run(workers=1)).name
        'report.html'
    """
    given = results_or_folder
    results = given if isinstance(given, Results) else Results(given)._checked()
    if results._described_wrongly or (results.kind.name == "search" and not results.complete):
        raise TestbedError(f"no report can be written. {results._complaint}")
    return write_page(results.folder, layout.page(Stored(results)))


def write_pair(results: Results, replay: Replay, point: int, limit: Limit, folder: Path) -> Path:
    """Draw a replayed pair as PNG and PDF in `folder`. Returns the PNG's path."""
    with results._blaming_damage():
        chart = pair_chart(Stored(results), point, limit, replay.rows, replay.trace, replay.events)
        write_files(folder, figures.render("pair", partial(draw_chart, chart)))
    return folder / "pair.png"


def write_replay(results: Results, replay: Replay, point: int, run: int, folder: str | PathLike[str]) -> Path:
    """Draw a replayed run as PNG and PDF in `folder`. Returns the PNG's path."""
    folder, name = local(folder), f"replay_point{point}_run{run}"
    with results._blaming_damage():
        record = Run(Stored(results), point, run, replay.rows, replay.trace, replay.events)
        files = figures.render(name, partial(draw_chart, run_chart(record, with_estimates=True)))
    write_files(folder, files)
    return folder / f"{name}.png"
