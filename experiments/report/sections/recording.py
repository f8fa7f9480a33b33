"""A recording: scores against its labels, the injected attack, and each alarm with the signals behind it."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from testbed.tables.labels import stretches
from testbed.tables.timeline import slack
from testbed.views import text
from testbed.views.figures import delays, rates
from testbed.views.figures import style as figures
from testbed.views.page import Block, Cell, Code, Folded, Picture, Section, Table
from testbed.views.recording import OPEN_LOOP, SCORES, caught, delay, duration, instant
from testbed.views.stored import Stored

_OPEN_ROWS, _MOST_ROWS, _SIGNALS = 12, 500, 5

Rows = list[Sequence[Cell | str] | str]


def sections(study: Stored) -> Iterator[Section]:
    records = study.results.summary.to_dict("records")
    yield _scores(study, [r for r in records if study.points[r["point"]]["baseline"] == r["point"]])
    if study.attacked:
        yield _injected(study, [r for r in records if study.points[r["point"]]["attacked"]])
        yield from delays.sections(study)
    point = study.telling_point
    if not study.config["traces"]:
        lead = "No run was kept in full (traces=0). This command plays one again and draws it:"
        yield Section("Alarms", [lead, Code(study.replay_command(point, 0))])
        return
    trace = study.results.read("traces", point=point, run=0)
    names = list(study.setup(point)["thresholds"])
    caption = (
        "Each detector's score, with its alarms as a bar above it; then any injected signal, and those "
        f"that drove most alarms. This is run 0 of {study.name(point)}."
    )
    blocks: list[Block] = [Picture("example_run", caption, partial(_draw, study, point, trace))]
    for name in names:
        rows = _alarms(study.setup(point)["recording"], trace, name)
        label = f"{name}: {text.count(len(rows), 'alarm')}"
        label += f", of which the first {_MOST_ROWS} are listed" * (len(rows) > _MOST_ROWS)
        table = Table(["From", "To", "Rows", "Labelled attack", "Signals that drove it"], rows[:_MOST_ROWS])
        blocks += [Folded(label, [table])] if len(rows) > _OPEN_ROWS else [label, table] if rows else [label]
    yield Section("Alarms", blocks)


def _scores(study: Stored, records: list[dict[str, Any]]) -> Section:
    rows: Rows = []
    for record in records[:_MOST_ROWS]:
        if len(study.setups) > 1 and study.name(record["point"]) not in rows:
            rows.append(study.name(record["point"]))
        s = text.ABSENT if pd.isna(record["s_score"]) else f"{record['s_score']:.3f}"
        shares = (text.percent(record[f"{name}_share"]) for name in ("false_alarm", "missed", "alarm"))
        rows.append([record["detector"], s, *shares, caught(record["attack_delays"]) or text.ABSENT])
    header = ["Detector", "S", "False alarms", "Missed", "Rows in alarm", "Attacks detected"]
    blocks: list[Block] = [Table(header, rows), f"{SCORES} One recording gives no confidence interval."]
    point = study.points[study.telling_point]["baseline"]
    recording = study.setup(point)["recording"]
    own = [record for record in records if record["point"] == point and len(record["attack_delays"])]
    if own:
        rows = [
            [str(k + 1), instant(recording, first), instant(recording, last), *_attack_delays(own, k)]
            for k, (first, last) in enumerate(recording["attacks"][:_MOST_ROWS])
        ]
        where = f", at {study.name(point)}" if len(study.setups) > 1 else ""
        blocks += [
            f"The delay from each labelled attack's start to the first alarm within it{where}:",
            Table(["Attack", "From", "To", *(record["detector"] for record in own)], rows),
        ]
    return Section("The recording as it is", blocks)


def _attack_delays(records: list[dict[str, Any]], attack: int) -> list[str]:
    return [delay(record["attack_delays"][attack]) for record in records]


def _injected(study: Stored, records: list[dict[str, Any]]) -> Section:
    rows: Rows = []
    for record in records[:_MOST_ROWS]:
        if len(study.points) > 1 and study.name(record["point"]) not in rows:
            rows.append(study.name(record["point"]))
        rate, low, high = (text.percent(record[f"detection_rate{end}"]) for end in ("", "_low", "_high"))
        which = {key: record[key] for key in ("point", "detector")}
        blamed = study.results.read("runs", ["diagnosis"], detected=True, **which)["diagnosis"]
        rows.append(
            [
                record["detector"],
                f"{record['attacked_runs']:,}",
                Cell(rate, [] if low == text.ABSENT else [f"{low} to {high}"]),
                text.ABSENT if pd.isna(record["delay_median"]) else duration(record["delay_median"]),
                _most(blamed),
            ]
        )
    table = Table(["Detector", "Runs", "Detected", "Median delay", "Signals blamed"], rows)
    return Section("The injected attack", [OPEN_LOOP, table, *rates.detection_curves(study)])


def _alarmed(trace: pd.DataFrame, name: str) -> np.ndarray:
    return trace.get(f"{name}.alarm", pd.Series(False, trace.index)).eq(True).to_numpy(bool)


def _blamed(trace: pd.DataFrame, name: str) -> pd.Series:
    return trace.get(f"{name}.diagnosis", pd.Series(None, trace.index, dtype=object))


def _most(diagnoses: pd.Series) -> str:
    shares = diagnoses.value_counts().head(3) / max(len(diagnoses), 1)
    return ", ".join(f"{name} ({share:.0%})" for name, share in shares.items()) or text.ABSENT


def _alarms(recording: dict[str, Any], trace: pd.DataFrame, name: str) -> Rows:
    time, blamed = trace["time"].to_numpy(), _blamed(trace, name)
    attacks = np.reshape(recording["attacks"] or [], (-1, 2))
    near = slack(time)
    rows: Rows = []
    for first, last in stretches(_alarmed(trace, name)):
        met = np.flatnonzero((attacks[:, 0] <= time[last] + near) & (time[first] <= attacks[:, 1] + near))
        ends = (instant(recording, time[row]) for row in (first, last))
        during = ", ".join(map(str, met + 1)) or text.ABSENT
        rows.append([*ends, f"{last - first + 1:,}", during, _most(blamed.iloc[first : last + 1])])
    return rows


def _telling_signals(setup: dict[str, Any], trace: pd.DataFrame) -> list[str]:
    sensors = [signal["name"] for signal in setup["sensors"]]
    injected = [name for name in sensors if trace[f"attack.{name}"].fillna(0).ne(0).any()]
    blamed = pd.concat([_blamed(trace, name)[_alarmed(trace, name)] for name in setup["thresholds"]])
    ranked = [*injected[:2], *blamed.value_counts().index, *(panel["label"] for panel in setup["panels"])]
    return [name for name in dict.fromkeys(ranked) if name in sensors][:_SIGNALS]


def _draw(study: Stored, point: int, trace: pd.DataFrame, figure: Figure) -> None:
    setup = study.setup(point)
    recording, thresholds, signals = setup["recording"], setup["thresholds"], _telling_signals(setup, trace)
    panels, time = len(thresholds) + len(signals), trace["time"].to_numpy()
    figure.set_size_inches(figures.WIDTH, 0.5 + 1.0 * panels)
    figure.set_layout_engine("constrained")
    grid = figure.subplots(panels, sharex=True, squeeze=False)[:, 0]
    gaps = np.flatnonzero(np.diff(time) > 10 * setup["period"]) + 1

    def at(seconds: Any) -> Any:
        if recording["origin"] is None:
            return seconds
        return np.datetime64(recording["origin"]) + (np.asarray(seconds) * 1e6).astype("timedelta64[us]")

    def line(axes: Any, column: str, colour: str) -> None:
        values = trace.get(column, pd.Series(np.nan, trace.index)).to_numpy(dtype=float)
        values = np.where(values == -np.inf, np.nan, values).clip(-1e30, 1e30)  # -inf: no score yet
        axes.plot(at(np.insert(time, gaps, time[gaps])), np.insert(values, gaps, np.nan), c=colour, lw=0.5)

    for axes, (name, threshold) in zip(grid, thresholds.items(), strict=False):
        colour, on = study.looks[name].colour, _alarmed(trace, name)
        line(axes, f"{name}.score", colour)
        if 0 < threshold < np.inf and axes.get_ylim()[1] > 8 * threshold:
            axes.set_yscale("symlog", linthresh=threshold)
            axes.set_ylim(bottom=0 if trace[f"{name}.score"].min() >= 0 else None)
            axes.set_yticks([threshold, 10 ** np.floor(np.log10(axes.get_ylim()[1]))])
            figures.plain_numbers(axes.yaxis, digits=3)
        if np.isfinite(threshold):
            axes.axhline(threshold, color=figures.INK, linewidth=0.6, linestyle=(0, (4, 2)))
        where = {"transform": axes.get_xaxis_transform(), "clip_on": False, "in_layout": False}
        axes.plot(at(time[on]), np.full(on.sum(), 1.06), "|", color=colour, markersize=4, **where)
        axes.set_title(f"{text.shortened(name)} score", pad=8)
    for axes, name in zip(grid[len(thresholds) :], signals, strict=True):
        if trace[f"attack.{name}"].fillna(0).ne(0).any():
            line(axes, f"true.{name}", "#b8bec6")
        line(axes, f"measured.{name}", figures.INK)
        axes.set_title(text.shortened(name), weight="normal")
    start = study.outcomes(point).query("run == 0")["attack_start"].iloc[0]
    shaded: dict[str, Any] = {"color": figures.ATTACK, "alpha": 0.15, "linewidth": 0}
    for axes in grid:
        for first, last in (recording["attacks"] or [])[:_MOST_ROWS]:
            axes.axvspan(at(first), at(last + setup["period"]), **shaded)
        if pd.notna(start):
            axes.axvline(at(start), color=figures.ATTACK, linewidth=0.9)
        axes.margins(x=0)
    if recording["origin"] is None:
        grid[-1].set_xlabel("time (s)")
    else:
        grid[-1].xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    entries: list[Any] = [(Line2D([], [], color=figures.INK, lw=0.6, linestyle=(0, (4, 2))), "threshold")]
    entries += [(Patch(**shaded), "labelled attack")] * bool(recording["attacks"])
    if pd.notna(start):
        entries.append((Line2D([], [], color=figures.ATTACK, lw=0.9), "injection starts (open loop)"))
        entries.append((Line2D([], [], color="#b8bec6"), "as recorded"))
    figures.top_legend(figure, entries)
