"""A study's report, and the picture of a replayed run."""

from functools import partial
from os import PathLike
from pathlib import Path

from experiments.report.search import write_search_report
from experiments.report.sections import sections
from testbed import Results
from testbed.errors import TestbedError
from testbed.study.comparison import Replay
from testbed.study.storage.files import local
from testbed.views.figures import style as figures
from testbed.views.figures.run import Run, draw_run, estimate_rows, plant_rows, score_rows
from testbed.views.page import write_files, write_page
from testbed.views.stored import Stored


def write_report(results_or_folder: Results | str | PathLike[str]) -> Path:
    """Write report.html and figures/ into the folder of a study or a search. Returns the page's path."""
    results = (
        results_or_folder if isinstance(results_or_folder, Results) else Results(results_or_folder)._checked()
    )
    if results._described_wrongly or (results._damage and results.kind.name == "search"):
        raise TestbedError(f"no report can be written. {results._complaint}")
    if results.kind.name == "search":
        return write_search_report(results)
    study = Stored(results := results._as_far_as_stored())
    if "suite" in results.manifest:
        from experiments.report import leaderboard  # needs scipy.stats, which is slow to import
        from testbed.views.leaderboard import extent, headline

        return write_page(results.folder, headline(results), extent(results), leaderboard.sections(study))
    return write_page(results.folder, study.title, study.subtitle, sections(study))


def write_replay(results: Results, replay: Replay, point: int, run: int, folder: str | PathLike[str]) -> Path:
    """Draw a replayed run as PNG and PDF in `folder`. Returns the PNG's path."""
    folder, name = local(folder), f"replay_point{point}_run{run}"
    with results._blaming_damage():
        record = Run(Stored(results), point, run, replay.rows, replay.trace, replay.events)
        rows = [*plant_rows(record), *score_rows(record), *estimate_rows(record)]
        files = figures.render(name, partial(draw_run, record, rows))
    write_files(folder, files)
    return folder / f"{name}.png"
