"""A study's report, and the picture of a replayed run."""

import copy
from functools import partial
from os import PathLike
from pathlib import Path

from experiments.report.search import write_search_report
from experiments.report.sections import sections
from testbed.errors import TestbedError
from testbed.search.kind import StoredSearch, load_any
from testbed.study.replay import Replay
from testbed.study.results import Results
from testbed.study.storage.files import local
from testbed.views.figures import style as figures
from testbed.views.figures.run import Run, draw_run, estimate_rows, plant_rows, score_rows
from testbed.views.page import write_files, write_page
from testbed.views.stored import Stored


def write_report(results_or_folder: Results | str | PathLike[str]) -> Path:
    """Write report.html and figures/ into the folder of a study or a search. Returns the page's path."""
    results = results_or_folder if isinstance(results_or_folder, Results) else load_any(results_or_folder)
    if results._described_wrongly or (results._damage and isinstance(results, StoredSearch)):
        raise TestbedError(f"no report can be written. {results._complaint}")
    if isinstance(results, StoredSearch):
        return write_search_report(results)
    if results._inventory.lacks_rows:  # the report is that of an unfinished study, and has no rates
        results = copy.copy(results)
        stored = sum(len(runs) for batches in results._inventory.finished.values() for runs in batches)
        progress = results.manifest["progress"] | {"complete": False, "summarised": False, "done": stored}
        results.manifest = results.manifest | {"progress": progress}
    study = Stored(results)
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
