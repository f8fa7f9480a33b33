"""The report of a search."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from experiments.report.sections.problems import section_of
from experiments.terminal import search as words
from testbed.search.kind import replay_command
from testbed.study.results import ResultFolder
from testbed.views import text
from testbed.views.figures import style as figures
from testbed.views.figures.run import Run, draw_run, plant_rows, score_rows
from testbed.views.figures.style import ATTACK, FAINT, INK, Look
from testbed.views.page import Block, Code, Folded, Picture, Section, Table, write_page
from testbed.views.stored import Stored

_BOUND: dict[str, Any] = {"color": ATTACK, "linestyle": (0, (5, 2)), "linewidth": 1.0}
_LEVEL: dict[str, Any] = {"color": FAINT, "linestyle": (0, (1.2, 1.4)), "linewidth": 0.9}


def write_search_report(search: ResultFolder) -> Path:
    study = Stored(search)
    created = search.manifest["created"].replace("T", " ").replace("+00:00", " UTC")
    subtitle = f"{words.headline(search)} · {created}"
    return write_page(search.folder, study.title, subtitle, _sections(search, study))


def _sections(search: ResultFolder, study: Stored) -> Iterator[Section]:
    yield from map(section_of, words.problems(search))
    header, *rows = words.table(search)
    blocks: list[Block] = [Table(header, rows), *words.remarks(search)]
    if search.manifest["search"]["kind"] == "smallest":
        caption = "The rate at each magnitude that was tried, with its 95% interval."
        picture = Picture("detection_rate", caption, partial(_draw_rates, search, study))
        yield Section("Smallest magnitude detected", [*blocks, picture])
    else:
        caption = "The worst miss found so far, as the search went on."
        picture = Picture("bracket", caption, partial(_draw_bracket, search, study))
        yield Section("Worst case", [*blocks, words.CAVEAT, picture])
        yield from (_worst_run(search, study, row) for row in search.summary.to_dict("records"))
    config = Code(yaml.safe_dump(search.config, sort_keys=False, allow_unicode=True))
    versions = ", ".join(f"{name} {version}" for name, version in search.manifest["versions"].items())
    yield Section("What was run", [versions, Folded("Full config", [config])])


def _worst_run(search: ResultFolder, study: Stored, row: dict[str, Any]) -> Section:
    point = row["point"]
    run = Run(study, point, 0, *(search.read(table, point=point) for table in ("runs", "traces", "events")))
    caption = "The plant, the attack and the detector's score."
    if row["outcome"] != "found":
        caption += " No miss was found; this run came nearest."
    elif search.manifest["search"]["goal"] == "magnitude":
        caption += f" It raises no alarm from the attack's start until {text.seconds(row['deadline'])}."
    picture = Picture(
        f"worst_run_{point}", caption, partial(draw_run, run, [*plant_rows(run), *score_rows(run)])
    )
    return Section(f"The worst run for {row['detector']}", [picture, Code(replay_command(search, point))])


def _panels(
    search: ResultFolder, study: Stored, figure: Figure
) -> Iterator[tuple[Axes, dict[str, Any], Look]]:
    rows = search.summary.to_dict("records")
    for axes, row in zip(figures.multiples(figure, len(rows), spare=0.2), rows, strict=True):
        axes.set_title(text.shortened(row["detector"]))
        yield axes, row, study.looks[row["detector"]]


def _draw_rates(search: ResultFolder, study: Stored, figure: Figure) -> None:
    key, probability = search.manifest["search"]["span"]["key"], search.manifest["search"]["probability"]
    for axes, row, look in _panels(search, study, figure):
        rates = search.read("rates", detector=row["detector"])
        x, low, high = rates[key], rates["detection_rate_low"], rates["detection_rate_high"]
        axes.fill_between(x, low, high, color=look.colour, alpha=0.2, linewidth=0)
        axes.plot(x, rates["detection_rate"], color=look.colour, marker=".", markersize=3)
        axes.axhline(probability, **_LEVEL)
        if not pd.isna(row["guarantee"]):
            axes.axvline(row["guarantee"], **_BOUND)
        ends = np.array([row["smallest_low"], row["smallest_high"]])
        if row["outcome"] == "found":
            axes.axvspan(*np.clip(ends, x.min(), x.max()), color=INK, alpha=0.15, linewidth=0)
            axes.plot(row["smallest"], probability, "o", color=INK, fillstyle="none")
            if np.isfinite(ends).all() and pd.isna(row["falls_at"]):  # the flat rest says nothing more
                reach = min(np.nanmax(np.abs([*(2 * ends), 1.1 * row["guarantee"]])), x.abs().max())
                if not abs(row["guarantee"]) > reach:
                    axes.set_xlim(*sorted([x.iloc[0], np.copysign(reach, x.iloc[-1])]))
        figures.share_axis(axes, "detection rate")
        axes.set_xlabel(text.with_unit(key, search.manifest["search"]["unit"]))
    entries: list[tuple[Any, str]] = [
        (Line2D([], [], **_LEVEL), text.percent(probability)),
        (Line2D([], [], color=INK, marker="o", fillstyle="none", linestyle="none"), "smallest detected"),
        (Patch(color=INK, alpha=0.15, linewidth=0), "its 95% interval"),
    ]
    if search.summary["guarantee"].notna().any():
        entries.append((Line2D([], [], **_BOUND), "guarantee"))
    figures.top_legend(figure, entries)


def _draw_bracket(search: ResultFolder, study: Stored, figure: Figure) -> None:
    options, harm = search.manifest["search"], search.manifest["search"]["goal"] == "harm"
    label = "depth in the unsafe set" if harm else text.with_unit(options["span"]["key"], options["unit"])
    for axes, row, look in _panels(search, study, figure):
        progress = search.read("progress", point=row["point"])
        axes.plot(progress["runs"], progress["worst"], color=look.colour, drawstyle="steps-post")
        axes.plot(
            progress["runs"].iloc[-1], progress["worst"].iloc[-1], "o", color=look.colour, clip_on=False
        )
        axes.axhline(0, **_LEVEL)
        if not harm and not pd.isna(row["bound"]):
            axes.axhline(row["bound"], **_BOUND)
            if abs(row["magnitude"]) <= abs(row["bound"]):
                axes.axhspan(row["magnitude"], row["bound"], color=INK, alpha=0.1, linewidth=0)
        if row["broken"]:
            axes.set_title("BROKEN", loc="right", color=ATTACK)
        axes.set_xlim(left=0)
        axes.set_xlabel("runs tried")
        axes.grid(axis="y")
        if (spec := axes.get_subplotspec()) is None or spec.is_first_col():
            axes.set_ylabel(label)
    entries: list[tuple[Any, str]] = [(Line2D([], [], color=INK), "most harm" if harm else "largest miss")]
    if not harm and search.summary["bound"].notna().any():
        entries.append((Line2D([], [], **_BOUND), "guarantee" if options["claim"] is None else "claim"))
        entries.append((Patch(color=INK, alpha=0.1, linewidth=0), "neither missed nor promised"))
    figures.top_legend(figure, entries)
