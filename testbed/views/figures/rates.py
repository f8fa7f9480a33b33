"""Detection and false-alarm rates: over a sweep, or else side by side."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from testbed.views import text
from testbed.views.cells import Record
from testbed.views.dimensions import Dimension, dimensions
from testbed.views.figures import style as figures
from testbed.views.figures import swept
from testbed.views.figures.style import Look, Picture
from testbed.views.figures.sweep import Layout
from testbed.views.figures.swept import Measure
from testbed.views.stored import Stored

_NAMES = {
    "detection_rate": "detection rate",
    "false_alarm_rate": "false-alarm rate",
    "harm_rate": "share of runs harmed",
    "missed_share": "attacked rows missed",
    "false_alarm_share": "normal rows in alarm",
    "alarm_share": "rows in alarm",
}
_BOUNDS = (
    " Up to the limit, an attack can hide from any detector until this one's deadline. Beyond the guarantee, "
    "an alarm by then is certain, in runs that reach the deadline."
)


def pictures(study: Stored) -> Iterator[Picture]:
    axes = dimensions(study)
    if not study.detectors:
        yield _harm(study, axes)
        return
    if study.attacked and axes:
        yield _detection(study, Layout(study, axes, study.points))
    own = _own_rates(study)
    if beyond_attack := [d for d in axes if any(key.split(".")[0] != "attack" for key in d.keys)]:
        baselines = [point for point in study.points if point["baseline"] == point["point"]]
        measure = Measure(_NAMES[own[-1]], by_detector(study, own[-1]))
        caption = f"Each detector's {measure.label}, without the attack"
        yield swept.picture(
            study, "false_alarm_rate", caption, measure, Layout(study, beyond_attack, baselines)
        )
        return
    rates = ["detection_rate"] * (study.attacked and not axes) + own
    caption = f"For each detector: {', '.join(_NAMES[rate] for rate in rates)}"
    caption += ", with exact 95% intervals." if study.kind == "study" else "."
    caption += " That is measured without the attack, so it holds for every point." * bool(axes)
    summary = study.results.summary
    rows = summary[summary["point"] == summary["point"][summary["runs"].idxmax()]].to_dict("records")
    yield Picture("rates", caption, partial(_draw_detectors, study, rows, rates))


def of_point(study: Stored, point: int) -> Picture:
    if not study.detectors:
        return _harm(study, [], point)
    rows = study.results.summary.query(f"point == {point}").to_dict("records")
    rates = ["detection_rate"] * study.points[point]["attacked"] + _own_rates(study)
    return Picture("rates", "", partial(_draw_detectors, study, rows, rates))


def by_detector(study: Stored, value: str, *ends: str) -> dict[str, pd.DataFrame]:
    """Columns of the summary, by point. The `ends` are by default those of the value's interval."""
    summary, columns = study.results.summary.set_index("point"), [value, *(ends or _ends(value))]
    return {name: summary[summary["detector"] == name].reindex(columns=columns) for name in study.detectors}


def _ends(rate: str) -> list[str]:
    return [f"{rate}_low", f"{rate}_high"]


def _own_rates(study: Stored) -> list[str]:
    """Those that do not depend on the attack. The last is that of false alarms, or the nearest to it."""
    if study.kind != "recording":
        return ["false_alarm_rate"]
    known = [key for key in ("missed_share", "false_alarm_share") if study.results.summary[key].notna().any()]
    return known or ["alarm_share"]


def _detection(study: Stored, layout: Layout) -> Picture:
    harm = study.results.summary.groupby("point")["harm_rate"].max()
    measure = Measure(
        _NAMES["detection_rate"],
        by_detector(study, "detection_rate"),
        harm=harm if (harm > 0).any() else harm[:0],
        harm_label="runs harmed",
        bounded=True,
    )
    picture = swept.picture(study, "detection_rate", "Each detector's detection rate", measure, layout)
    stated = [own for sets in ("guarantees", "limits") for own in study.results.manifest.get(sets, ())]
    bounded = any((entry.get("key"),) == layout.keys for own in stated for entry in own.values())
    return replace(picture, caption=picture.caption + _BOUNDS * bounded)


def _harm(study: Stored, axes: list[Dimension], point: int = 0) -> Picture:
    summary, caption = study.results.summary.set_index("point"), "The share of runs that became unsafe"
    if study.without_limits:
        caption += " (a plant without safety limits has no value)"
        summary.loc[summary.index.isin(study.without_limits), summary.columns.str.contains("harm_rate")] = (
            math.nan
        )
    if axes:
        measure = Measure(_NAMES["harm_rate"], {"": summary[["harm_rate", *_ends("harm_rate")]]})
        return swept.picture(study, "harm_rate", caption, measure, Layout(study, axes, study.points))
    row, attacked = summary.loc[[point]].to_dict("records")[0], study.points[point]["attacked"]
    rows = {"with the attack" if attacked else "without an attack": row}
    if attacked and "attack_free_harm_rate" in row:
        rows["without it"] = {key: row[f"attack_free_{key}"] for key in ("harm_rate", *_ends("harm_rate"))}
    return Picture(
        "harm_rate", f"{caption}, with exact 95% intervals.", partial(_draw_dots, rows, ["harm_rate"])
    )


def _draw_detectors(study: Stored, rows: Sequence[Record], rates: Sequence[str], figure: Figure) -> None:
    _draw_dots({row["detector"]: row for row in rows}, rates, figure, figures.looks(study.detectors))


def _draw_dots(
    rows: Mapping[str, Record], rates: Sequence[str], figure: Figure, looks: Mapping[str, Look] | None = None
) -> None:
    """The numbers stand in a column beside the axes, where no interval is."""
    height, stacked = 0.1 + 0.21 * len(rows), figures.narrow(figure)
    grid = figures.grid(figure, [height] * (len(rates) if stacked else 1), 1 if stacked else len(rates))
    names = [text.shortened(name, 18 if stacked else 30) for name in rows]
    for k, (axes, rate) in enumerate(zip(grid.flat, rates, strict=True)):
        for y, (name, row) in enumerate(rows.items()):
            look = looks[name] if looks else Look.numbered(y)
            axes.plot([row.get(end, row[rate]) for end in _ends(rate)], [y, y], color=look.colour, marker="|")
            axes.plot(row[rate], y, color=look.colour, marker=look.marker, markersize=5)
            axes.text(
                1.01, y, text.rate(row[rate]), transform=axes.get_yaxis_transform(), va="center_baseline"
            )
        axes.set(xlim=(-0.03, 1.03), ylim=(len(rows) - 0.5, -0.5), xlabel=_NAMES[rate])
        axes.set_yticks(range(len(rows)), names)
        axes.set_xticks([0, 0.5, 1] if stacked or len(rates) > 2 else [0, 0.25, 0.5, 0.75, 1])
        axes.tick_params(axis="y", length=0, labelcolor=figures.INK, labelsize=8, labelleft=stacked or not k)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.spines["left"].set_visible(False)
        axes.grid()
