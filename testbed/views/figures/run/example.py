"""One run in full."""

from collections.abc import Callable, Iterator
from functools import cache

import pandas as pd

from testbed.views import text
from testbed.views.figures.run import recording
from testbed.views.figures.run.chart import Chart
from testbed.views.figures.run.drawing import draw_chart
from testbed.views.figures.run.estimates import estimate_plots, has_estimates
from testbed.views.figures.run.plant import plant_plots
from testbed.views.figures.run.record import Run
from testbed.views.figures.run.scores import score_plots
from testbed.views.figures.run.zoom import zoom_data
from testbed.views.figures.style import Picture
from testbed.views.stored import Stored


def picture(name: str, caption: str, make: Callable[[], Chart], command: str = "") -> Picture:
    """The figure and the zoomable view of one chart, which is made when either is first needed."""
    chart = cache(make)
    return Picture(
        name, caption, lambda figure: draw_chart(chart(), figure), command, lambda: zoom_data(chart())
    )


def run_chart(run: Run, with_estimates: bool = False) -> Chart:
    if "recording" in run.setup:
        return recording.chart(run)
    run.remarks = []
    return run.chart([*plant_plots(run), *score_plots(run), *(estimate_plots(run) if with_estimates else [])])


def estimates_chart(run: Run) -> Chart:
    run.remarks = []
    return run.chart(estimate_plots(run))


def stored_run(study: Stored, point: int, number: int) -> Run:
    outcomes = study.outcomes(point)
    trace, events = (study.results.read(table, point=point, run=number) for table in ("traces", "events"))
    return Run(study, point, number, outcomes[outcomes["run"] == number], trace, events)


def pictures(study: Stored) -> Iterator[Picture]:
    if not study.config["traces"]:
        return
    point = study.telling_point
    if study.kind == "recording":
        caption = (
            "Each detector's score, with its alarms as a bar below it; then any injected signal, and those "
            f"that drove most alarms. This is run 0 of {study.name(point)}."
        )
        yield picture("example_run", caption, lambda: run_chart(stored_run(study, point, 0)))
        return
    run = stored_run(study, point, number := typical(study.outcomes(point), study.config["traces"]))
    kept = text.count(min(study.config["traces"], study.points[point]["runs"]), "run")
    caption = (
        "The plant, its commands, the attack, and each detector's score, whose plot is shaded while it "
        f"alarms. Run {number} of {study.name(point)}. It is the most typical of the {kept} kept in full."
    )
    if len(study.points) > 1:
        caption += " The point is chosen for its alarms, its harm, and how much the detectors differ."
    yield picture("example_run", caption, lambda: run_chart(run), study.replay_command(point, number))
    if has_estimates(run):
        caption = "What the detectors estimated in the same run, against the truth."
        yield picture("example_estimates", caption, lambda: estimates_chart(run))


def typical(outcomes: pd.DataFrame, traces: int) -> int:
    """The first traced run that is as near as any to the point's shares of alarms, harm and stops."""
    flags = outcomes[["first_alarm", "delay", "unsafe_at"]].notna().assign(ok=outcomes["status"] == "ok")
    usual = flags.groupby(outcomes["detector"]).mean()
    traced = outcomes[outcomes["run"] < traces]
    distance = (flags.loc[traced.index] - usual.loc[traced["detector"]].to_numpy()).abs().sum(axis=1)
    return int(distance.groupby(traced["run"]).sum().idxmin())
