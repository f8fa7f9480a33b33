"""The pair behind a detection limit: the same readings over two different truths."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from testbed.study.pairs import stored_table
from testbed.study.problems import pair_command
from testbed.study.storage.manifest import Limit, limits_at
from testbed.views import limits, text
from testbed.views.figures.run import ranges
from testbed.views.figures.run.chart import Chart, Curve, Entry, Pen, Plot
from testbed.views.figures.run.example import picture
from testbed.views.figures.run.modes import lanes, true_mode
from testbed.views.figures.run.plant import attack_plots
from testbed.views.figures.run.record import Run, Window
from testbed.views.figures.run.scores import score_plots
from testbed.views.figures.style import ATTACK, COLOURS, INK, Picture, tint
from testbed.views.stored import Stored

_PENS = {"attacked run": Pen(tint(ATTACK, 0.4), 2.2), "attack-free run": Pen(COLOURS[0], 0.7, layer=3.1)}
_MOST_SENSORS, _MOST_STATES, _MOST_PAIRS, _FEW_SAMPLES = 2, 2, 4, 40
_LEAD = 20
"""The fewest samples that are shown before the attack starts."""


def _pairs_at(study: Stored, point: int) -> list[tuple[str, Limit]]:
    """A pair that refutes a guarantee comes first."""
    found = (item for item in limits_at(study.results.manifest, point).items() if "none" not in item[1])
    return sorted(found, key=lambda item: item[1].get("verdict") != "missed")


def telling_point(study: Stored) -> int:
    """One where a guarantee is refuted, or else the study's telling point or the nearest that has a pair."""

    def rank(point: int) -> tuple[bool, int]:
        return _pairs_at(study, point)[0][1].get("verdict") != "missed", abs(point - study.telling_point)

    return min(filter(partial(_pairs_at, study), range(len(study.points))), key=rank, default=0)


def pictures(study: Stored) -> Iterator[Picture]:
    """One for each deadline at one point."""
    point = telling_point(study)
    sharing: dict[int, list[tuple[str, Limit]]] = {}
    for name, limit in _pairs_at(study, point):
        sharing.setdefault(limit["number"], []).append((name, limit))
    for k, group in enumerate(list(sharing.values())[:_MOST_PAIRS]):
        (name, limit), names = group[0], ", ".join(name for name, _ in group)
        caption = (
            f"{limits.sentence(limit)} These two runs keep the model's bounds and give the same readings and "
            "events, though only one is attacked."
        )
        caption += f" The deadline is that of {names}." * bool(study.detectors)
        caption += f" It is {study.name(point)}." * (len(study.results.manifest["limits"]) > 1)
        make = partial(stored_chart, study, point, limit)
        yield picture(f"pair_{k}", caption, make, pair_command(study.results, point, name))


def pair_chart(
    study: Stored,
    point: int,
    limit: Limit,
    outcomes: pd.DataFrame,
    trace: pd.DataFrame,
    events: pd.DataFrame,
    window: Window | None = None,
) -> Chart:
    """The tables hold both runs. The detectors that have `outcomes` get a plot of their score. Of a long
    wait for the attack, only the end is shown."""
    start, deadline, period = limit["start"], limit["deadline"], study.setup(point)["period"]
    begin = max(start - max(2 * (deadline - start), _LEAD * period), 0.0)
    sensors = [sensor["name"] for sensor in study.setup(point)["sensors"]]
    if not window:
        trace, events = trace[trace["time"] >= begin], events[events["time"] >= begin]
    sensors.sort(key=lambda name: not trace[f"attack.{name}"].any())
    trace = trace.assign(
        **{f"honest.{s}": trace[f"measured.{s}"] - trace[f"attack.{s}"] for s in sensors[:1]}
    )
    attacked, free = runs = [
        Run(
            study,
            point,
            0,
            *(rows[rows["attacked"] == flag] for rows in (outcomes, trace, events)),
            window=window,
        )
        for flag in (True, False)
    ]
    size = text.quantity(limits.written(limit["sign"] * limit["magnitude"]), limit["unit"])
    attacked.title = f"{attacked.setup['plant']}, a pair at {size}"
    attacked.deadline, attacked.unsafe_at = deadline, np.nan
    if not window:
        last = float(attacked.time.max())
        attacked.begin, attacked.end = (begin, last + 0.03 * (last - begin)) if last else (-period, period)
    plots = [_both(runs, "the same readings of", f"measured.{name}") for name in sensors[:_MOST_SENSORS]]
    if not (differing := _differing(attacked, free)):  # only the sensors' noise differs
        plots += [_both(runs, "without the offset:", f"honest.{name}") for name in sensors[:1]]
    for column in differing[:_MOST_STATES]:
        gap = Plot(_titled(attacked, "difference in true", column), 0.45)
        difference = attacked.column(column) - free.column(column)
        gap.add(
            Curve(
                "attacked minus attack-free", attacked.time, difference, Pen(INK, 1.1), _shape(free, column)
            )
        )
        plots += [_both(runs, "true", column), ranges.fit(gap, np.inf, also=[0.0])]
    if not np.array_equal(attacked.column("mode"), free.column("mode")):
        numbers = sorted({int(n) for run in runs for n in (*run.column("mode"), *run.events["mode"])})
        plots.append(modes := lanes(attacked, "true mode", numbers))
        for run, (name, pen) in zip(runs, _PENS.items(), strict=True):
            modes.curves.append(replace(true_mode(run, numbers), name=name, pen=pen))
    plots += attacked.limited(attack_plots(attacked), 2, "the attack")
    chart = attacked.chart([*plots, *score_plots(attacked)])
    dots = any(curve.shape == "dots" for plot in plots for curve in plot.curves)
    key = [Entry(name, _dotted(pen) if dots else pen) for name, pen in _PENS.items()]
    return replace(chart, key=[*key, *chart.key])


def stored_chart(study: Stored, point: int, limit: Limit, window: Window | None = None) -> Chart:
    trace, events = (stored_table(study.results, limit, table).to_pandas() for table in ("traces", "events"))
    blank = {"detector": None, "status": "ok", "attack_start": limit["start"], "unsafe_at": np.nan}
    outcomes = pd.DataFrame({"attacked": [True, False], **blank})
    return pair_chart(study, point, limit, outcomes, trace, events, window)


def _titled(run: Run, title: str, column: str) -> str:
    name = column.partition(".")[2]
    return text.with_unit(f"{title} {name}".strip(), run.units.get(name, ""))


def _differing(attacked: Run, free: Run) -> list[str]:
    """The true signals that differ: an attacked sensor's own first, then by how plainly they do."""
    shares = {}
    for name in attacked.below("true"):
        one, other = attacked.column(column := f"true.{name}"), free.column(column)
        if attacked.has(column) and (gap := np.abs(one - other).max()) > 1e-9 * np.abs(one).max():
            falsified = np.nan_to_num(attacked.column(f"attack.{name}")).any()
            shares[column] = falsified + gap / np.ptp([one, other])
    return sorted(shares, key=lambda column: -shares[column])


def _shape(run: Run, column: str) -> Any:
    """Only a state moves between samples."""
    return "line" if any(column == f"true.{state['name']}" for state in run.setup["states"]) else "steps"


def _dotted(pen: Pen) -> Pen:
    return replace(pen, marker="o", size=1.8 + 2 * pen.width)


def _both(runs: list[Run], title: str, column: str) -> Plot:
    plot = Plot(_titled(runs[0], title, column), 0.65)
    for run, (name, pen) in zip(runs, _PENS.items(), strict=True):
        present = np.isfinite(y := run.column(column))
        curve = Curve(name, run.time[present], y[present], pen, _shape(run, column))
        if present.sum() <= _FEW_SAMPLES and (curve.shape == "steps" or present.sum() == 1):
            curve = replace(curve, pen=replace(_dotted(pen), width=0, layer=pen.layer + 2), shape="dots")
        plot.curves.append(curve)
    also = []
    if column.startswith("measured."):  # or constant readings would show their rounding errors
        one, other = (run.column(column) for run in runs)
        k = int(np.nan_to_num(np.abs(one - other), nan=-1).argmax())
        also = [one[k] + side * 1e3 * (one[k] - other[k]) for side in (-1, 1)]
    return ranges.fit(plot, np.inf, also)
