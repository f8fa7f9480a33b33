"""Which tables each kind of result has."""

from collections.abc import Iterator
from itertools import chain

from testbed.errors import ConfigError, unknown
from testbed.views import guarantees, stopped, summary
from testbed.views.kinds import rare, recording, search
from testbed.views.stored import Stored
from testbed.views.table import Table


def tables_of(study: Stored, with_details: bool = True) -> dict[str, Table]:
    """By name. Without the details, they are those that the terminal prints."""
    return dict(_named(study, with_details))


def table_of(study: Stored, name: str | None = None) -> Table:
    """By default the main one. Those that come after it are not built."""
    if name is None:
        name = "leaderboard" if study.kind == "benchmark" else "summary" if study.detectors else "harm"
    names = []
    for found, table in _named(study, with_details=True):
        if found == name:
            return table
        names.append(found)
    raise ConfigError("table", unknown("table", name, names))


def _named(study: Stored, with_details: bool) -> Iterator[tuple[str, Table]]:
    if study.kind == "search":
        return (rare if rare.holds(study) else search).overview(study)
    if study.kind == "benchmark":
        from testbed.views.kinds import leaderboard  # needs scipy.stats, which is slow to import

        overview, details = leaderboard.overview(study), leaderboard.details(study)
    else:
        module = recording if study.kind == "recording" else summary
        overview, details = module.overview(study), module.details(study)
        details = chain(details, guarantees.details(study) if module is summary else ())
    overview = chain(overview, rare.calibration(study))
    return chain(overview, details, stopped.tables(study)) if with_details else overview
