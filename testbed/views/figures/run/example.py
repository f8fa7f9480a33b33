"""One run in full."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from testbed.views import text
from testbed.views.figures.run import Run, draw_run, estimate_rows, plant_rows, score_rows
from testbed.views.figures.style import Picture
from testbed.views.stored import Stored


def pictures(study: Stored) -> Iterator[Picture]:
    if not study.config["traces"]:
        return
    point = study.telling_point
    outcomes = study.outcomes(point)
    number = _typical(outcomes, study.config["traces"])
    trace, events = (study.results.read(table, point=point, run=number) for table in ("traces", "events"))
    run = Run(study, point, number, outcomes[outcomes["run"] == number], trace, events)
    kept = text.count(min(study.config["traces"], study.points[point]["runs"]), "run")
    caption = (
        "The plant, the attack, and each detector's score, whose plot is shaded while it alarms. "
        f"Run {number} of {study.name(point)}. It is the most typical of the {kept} kept in full."
    )
    if len(study.points) > 1:
        caption += " The point is chosen for its alarms, its harm, and how much the detectors differ."
    draw = partial(draw_run, run, [*plant_rows(run), *score_rows(run)])
    yield Picture("example_run", caption, draw, study.replay_command(point, number))
    if estimates := estimate_rows(run):
        caption = "What the detectors estimated in the same run, against the truth."
        yield Picture("example_estimates", caption, partial(draw_run, run, estimates))


def _typical(outcomes: pd.DataFrame, traces: int) -> int:
    """The first traced run that is as near as any to the point's shares of alarms, harm and stops."""
    flags = outcomes[["first_alarm", "delay", "unsafe_at"]].notna().assign(ok=outcomes["status"] == "ok")
    usual = flags.groupby(outcomes["detector"]).mean()
    traced = outcomes[outcomes["run"] < traces]
    distance = (flags.loc[traced.index] - usual.loc[traced["detector"]].to_numpy()).abs().sum(axis=1)
    return int(distance.groupby(traced["run"]).sum().idxmin())
