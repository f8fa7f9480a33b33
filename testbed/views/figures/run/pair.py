"""The pair behind a detection limit: the same readings over two different truths."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.study.pairs import stored_table
from testbed.study.problems import pair_command
from testbed.study.storage.manifest import Limit, limits_at
from testbed.views import limits, text
from testbed.views.figures.run import Run, draw_run, score_rows
from testbed.views.figures.run.curves import curve
from testbed.views.figures.run.plant import attack_rows
from testbed.views.figures.run.stack import Row, limited
from testbed.views.figures.style import ATTACK, COLOURS, INK, Entries, Picture
from testbed.views.stored import Stored

_LOOKS: dict[str, dict[str, Any]] = {
    "attacked run": {"color": ATTACK, "linewidth": 2.2, "alpha": 0.45},
    "attack-free run": {"color": COLOURS[0], "linewidth": 0.8},
}
_MOST_SENSORS, _MOST_STATES, _MOST_PAIRS, _FEW_SAMPLES = 2, 2, 4, 40
_LEAD = 20
"""The fewest samples that are shown before the attack starts."""


def pictures(study: Stored) -> Iterator[Picture]:
    """One for each deadline at one point: the telling one, or the nearest that has a pair. A pair that
    refutes a guarantee comes first."""

    def pairs_at(point: int) -> list[tuple[str, Limit]]:
        found = (item for item in limits_at(study.results.manifest, point).items() if "none" not in item[1])
        return sorted(found, key=lambda item: item[1].get("verdict") != "missed")

    def rank(point: int) -> tuple[bool, int]:
        return pairs_at(point)[0][1].get("verdict") != "missed", abs(point - study.telling_point)

    point = min(filter(pairs_at, range(len(study.points))), key=rank, default=0)
    sharing: dict[int, list[tuple[str, Limit]]] = {}
    for name, limit in pairs_at(point):
        sharing.setdefault(limit["number"], []).append((name, limit))
    for k, group in enumerate(list(sharing.values())[:_MOST_PAIRS]):
        (name, limit), names = group[0], ", ".join(name for name, _ in group)
        caption = (
            f"{limits.sentence(limit)} These two runs keep the model's bounds and give the same readings and "
            "events, though only one is attacked."
        )
        caption += f" The deadline is that of {names}." * bool(study.detectors)
        caption += f" It is {study.name(point)}." * (len(study.results.manifest["limits"]) > 1)
        draw = partial(_draw_stored, study, point, limit)
        yield Picture(f"pair_{k}", caption, draw, pair_command(study.results, point, name))


def draw_pair(
    study: Stored,
    point: int,
    limit: Limit,
    trace: pd.DataFrame,
    events: pd.DataFrame,
    outcomes: pd.DataFrame,
    figure: Figure,
) -> None:
    """The tables hold both runs. The detectors that have `outcomes` get a plot of their score. Of a long
    wait for the attack, only the end is shown."""
    start, deadline, period = limit["start"], limit["deadline"], study.setup(point)["period"]
    begin = max(start - max(2 * (deadline - start), _LEAD * period), 0.0)
    sensors = [sensor["name"] for sensor in study.setup(point)["sensors"]]
    trace = trace[trace["time"] >= begin]
    sensors.sort(key=lambda name: not trace[f"attack.{name}"].any())
    trace = trace.assign(
        **{f"honest.{s}": trace[f"measured.{s}"] - trace[f"attack.{s}"] for s in sensors[:1]}
    )
    attacked, free = runs = [
        Run(study, point, 0, *(rows[rows["attacked"] == flag] for rows in (outcomes, trace, events)))
        for flag in (True, False)
    ]
    size = text.quantity(limits.written(limit["sign"] * limit["magnitude"]), limit["unit"])
    attacked.title = f"{attacked.setup['plant']}, a pair at {size}"
    attacked.begin, attacked.deadline, attacked.unsafe_at = begin, deadline, np.nan
    attacked.end = (last := float(attacked.time.max())) + 0.03 * (last - begin)
    if not last:  # a single sample
        attacked.begin, attacked.end = -period, period

    def both(title: str, column: str, height: float = 0.7) -> Row:
        return Row(_titled(attacked, title, column), height, partial(_draw_both, runs, column))

    rows = [both("the same readings of", f"measured.{name}") for name in sensors[:_MOST_SENSORS]]
    if not (differing := _differing(attacked, free)):  # only the sensors' noise differs
        rows += [both("without the offset:", f"honest.{name}") for name in sensors[:1]]
    for column in differing[:_MOST_STATES]:
        gap = partial(_draw_gap, attacked, free, column)
        rows += [both("true", column), Row(_titled(attacked, "difference in true", column), 0.45, gap)]
    if not np.array_equal(attacked.column("mode"), free.column("mode")):
        rows.append(both("true mode", "mode", 0.45))
    rows += limited(attack_rows(attacked), 2, "the attack")
    draw_run(attacked, [*rows, *score_rows(attacked)], figure)


def _draw_stored(study: Stored, point: int, limit: Limit, figure: Figure) -> None:
    trace, events = (stored_table(study.results, limit, table).to_pandas() for table in ("traces", "events"))
    blank = {"detector": None, "status": "ok", "attack_start": limit["start"], "unsafe_at": np.nan}
    draw_pair(study, point, limit, trace, events, pd.DataFrame({"attacked": [True, False], **blank}), figure)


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


def _draw_both(runs: list[Run], column: str, axes: Axes) -> Entries:
    entries = []
    for run, (label, look) in zip(runs, _LOOKS.items(), strict=True):
        y = run.column(column)
        present = np.isfinite(y)
        line = curve(axes, run.time[present], y[present], **look)
        if present.sum() <= _FEW_SAMPLES:
            line.set(marker="o", markersize=2 + 2.5 * look["linewidth"], markeredgewidth=0, zorder=5)
        entries.append((line, label))
    if column.startswith("measured."):  # or constant readings would show their rounding errors
        one, other = (run.column(column) for run in runs)
        k = int(np.nan_to_num(np.abs(one - other), nan=-1).argmax())
        axes.update_datalim([(0.0, one[k] + side * 1e3 * (one[k] - other[k])) for side in (-1, 1)])
    axes.margins(y=0.1)
    return entries


def _draw_gap(attacked: Run, free: Run, column: str, axes: Axes) -> Entries:
    line = curve(axes, attacked.time, attacked.column(column) - free.column(column), color=INK, linewidth=1.1)
    axes.update_datalim([(0.0, 0.0)])
    axes.margins(y=0.1)
    return [(line, "attacked minus attack-free")]
