"""Which tables each kind of result has."""

from itertools import chain

from testbed.views import stopped, summary
from testbed.views.kinds import rare, recording, search
from testbed.views.stored import Stored
from testbed.views.table import Table


def tables_of(study: Stored, with_details: bool = True) -> dict[str, Table]:
    """By name. Without the details, they are those that the terminal prints."""
    if study.kind == "search":
        return dict((rare if rare.holds(study) else search).overview(study))
    if study.kind == "benchmark":
        from testbed.views.kinds import leaderboard  # needs scipy.stats, which is slow to import

        overview, details = leaderboard.overview(study), leaderboard.details(study)
    else:
        module = recording if study.kind == "recording" else summary
        overview, details = module.overview(study), module.details(study)
    overview = chain(overview, rare.calibration(study))
    return dict([*overview, *details, *stopped.tables(study)] if with_details else overview)
