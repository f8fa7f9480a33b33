"""Section 7 of the sewer paper: its tables, and its two scenarios under a storm of our own."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from attacks import Bias
from experiments.reproduce.claims import Claim, Reproduction
from plants import Sewer
from plants.sewer.modes import MM_PER_HOUR
from plants.sewer.plant import STORM
from testbed import Results, Study
from testbed.detectors import Parity
from testbed.detectors.parity.analysis import alike, exact_steps
from testbed.detectors.parity.monitor import peaks_of
from testbed.detectors.parity.relations import Relations
from testbed.detectors.parity.steps import Steps
from testbed.detectors.parity.threshold import Threshold
from testbed.jit import Floats
from testbed.model import Model
from testbed.model.automaton import names
from testbed.views.figures.style import ATTACK, COLOURS, FAINT, INK, WIDTH, Picture, top_legend

RUNS = 200
STARTS = {"I": 4800.0, "II": 3600.0}
FAULTS = {
    "I": Bias(signal="P19", start=STARTS["I"], size=100),
    "II": Bias(signal="L39", start=STARTS["II"], size=-0.5),
}
PEAKS = {"P19": max(STORM), "P16": max(STORM), "L47": Sewer().flood_level}
"""The paper takes its fixed thresholds from the whole record. The model bounds the other levels."""
LEVELS = ("L39", "L41", "L47")

TABLE_5 = np.array(
    [
        [[-1.13e4, 0, -0.787, 0, 0], [0, -4.51e4, -0.165, -0.826, 0], [0, 0, 0, -0.0352, -0.94]],
        [[0, 0, 0, 0, 0], [0, -4.51e4, 0, -0.826, 0], [0, 0, 0, -0.0352, -0.94]],
        [[-1.13e4, 0, -0.787, 0, 0], [0, 0, 0, 0, 0], [0, 0, 0, 0, -0.94]],
        [[0, 0, 0, 0, 0], [0, 0, 0, 0, 0], [0, 0, 0, 0, -0.94]],
    ]
)
"""The coefficients of 1/p per mode, for P19, P16 (in m/s) and the levels. Those of 1 are [0 I]."""
TABLE_4 = (
    ("mode 1, theta4", "L41.coupling", 0.0234, 0.0381, "a misprint: mode 2 has 0.0324 for the same number"),
    ("mode 1, theta7", "L41.gain", 8648, 48724, "a misprint: Table 5 centres it on 45,100"),
    ("mode 2, theta6", "L39.full_coupling", 0.739, 0.8676, "by Table 3 it is coupling times limit, 0.249"),
)
TABLE_6 = (
    ("I", 1, 3, "3,000 s; seen at 3,300 s, or 3,600 s"),
    ("I", 3, 1, "4,200 s; seen at 5,100 s, or 5,400 s"),
)


def reproduce() -> Reproduction:
    model = Sewer().model()
    detectors = {"adaptive": Parity(), "fixed": Parity(threshold="fixed", peaks=PEAKS)}
    results = {
        name: Study(
            plant=Sewer(), attack=fault, detectors=detectors, runs=RUNS, traces=RUNS, limit=False
        ).run(workers=1)
        for name, fault in FAULTS.items()
    }
    traces = {name: result.traces for name, result in results.items()}
    first = {name: trace[trace["run"] == 0] for name, trace in traces.items()}
    pictures = [
        Picture("sewer_episode", "Rain and levels in scenario I (Fig. 4).", partial(_episode, first["I"])),
        Picture(
            "sewer_modes",
            "The true mode and those that the diagnoser holds possible (Figs. 5, 8 and 10).",
            partial(_mode_sets, first),
        ),
        *(
            Picture(
                f"sewer_residuals_{number}",
                f"The residuals of modes 1 and 3 in scenario {name}, and their thresholds ({figures}).",
                partial(_residuals, model, first[name], STARTS[name]),
            )
            for number, name, figures in ((1, "I", "Figs. 6 and 7"), (2, "II", "Fig. 9"))
        ),
    ]
    setup = (
        f"{RUNS} runs of each scenario, each with parameters and noise of its own; figures show the first. "
        "The paper's rain and fault sizes are not published. Here a storm of up to 91 mm/h falls, then "
        "P19 reads 100 mm/h too much from 4,800 s (scenario I), or L39 0.5 m too little from 3,600 s (II)."
    )
    claims = [*_tables(model), *_switches(traces["I"]), *_faults(results)]
    return Reproduction("Sewer: parity-space diagnosis", setup, claims, pictures)


def _tables(model: Model) -> list[Claim]:
    steps = exact_steps(model)
    columns = [model.sensor_index(name) for name in ("P19", "P16", *LEVELS)]
    ours = np.array([Relations(model, [step]).sensitivity[:, :, columns] for step in steps])
    ours[..., :2] /= MM_PER_HOUR
    published = np.stack([np.tile(np.eye(3, 5, 2), (4, 1, 1)), TABLE_5], axis=1)
    agree = np.isclose(ours, published, rtol=5e-3, atol=0).all(axis=1)
    classes, parameters = alike(model, steps), {p.name: p for p in model.parameters}
    return [
        Claim.expected(
            "Sensitivity matrices (Table 5)",
            "4 matrices of 3 by 5",
            f"{agree.sum()} of {agree.size} entries agree",
            holds=bool(agree.all()),
            test="derived from the plant; each coefficient within 0.5%, and zeros exact",
        ),
        Claim.expected(
            "Discernible modes",
            "all 4",
            f"{sum(len(group) == 1 for group in classes)} of {len(steps)}",
            holds=len(classes) == 4,
            test="the rank test (29) on every pair",
        ),
        *(
            Claim.disputed(
                f"Table 4, {what}",
                f"{low:.4g} to {high:.5g}",
                f"{parameters[name].low:.5g} to {parameters[name].high:.5g}",
                agrees=bool(
                    np.allclose([low, high], [parameters[name].low, parameters[name].high], rtol=0.01)
                ),
                why=why,
            )
            for what, name, low, high, why in TABLE_4
        ),
    ]


def _grid(trace: pd.DataFrame, column: str) -> Floats:
    return trace[column].to_numpy(dtype=float).reshape(RUNS, -1)


def _possible(trace: pd.DataFrame, detector: str) -> np.ndarray:
    """(rows, 4)."""
    return np.array([[mode in modes for mode in (1, 2, 3, 4)] for modes in trace[f"{detector}.modes"]])


def _median(times: Floats) -> str:
    median = np.quantile(times, 0.5, method="lower") if len(times) else np.inf
    return f"{median:,.0f} s" if np.isfinite(median) else "never"


def _switches(trace: pd.DataFrame) -> list[Claim]:
    """A switch is seen when the mode that was left is ruled out (Definition 5.2)."""
    time, mode = _grid(trace, "time"), _grid(trace, "mode").astype(int)
    healthy = time < STARTS["I"]
    possible = {name: _possible(trace, name).reshape(RUNS, -1, 4) for name in ("adaptive", "fixed")}
    held = np.take_along_axis(possible["adaptive"], mode[..., None] - 1, axis=2)[..., 0] | ~healthy
    usual = np.array([row[np.diff(row, prepend=0) != 0].tolist() == [1, 3, 1] for row in mode])
    narrower = (possible["adaptive"] <= possible["fixed"]).all(axis=2) | ~healthy
    claims = [
        Claim.expected(
            "Mode sequence, scenario I",
            "1, 3, 1",
            f"1, 3, 1 in {usual.sum()} runs; true mode always held possible in {held.all(axis=1).sum()}",
            holds=bool(usual.mean() > 0.5 and held.all()),
            test="that sequence in most runs, and the true mode reported at every sample before the fault",
        ),
        Claim.expected(
            "Mode changes, adaptive against fixed",
            "never later",
            f"never later in {narrower.all(axis=1).sum()} of {RUNS} runs",
            holds=bool(narrower.all()),
            test="a mode that the fixed threshold rules out, the adaptive one rules out as well",
        ),
    ]
    for scenario, left, entered, published in TABLE_6:
        switch = (np.roll(mode, 1, axis=1) == left) & (mode == entered) & (time > 0)
        at = np.where(switch, time, np.inf).min(axis=1, keepdims=True)
        seen = [
            np.where((time >= at) & ~flags[..., left - 1], time, np.inf).min(axis=1)[usual]
            for flags in possible.values()
        ]
        claims.append(
            Claim.unstated(
                f"Table 6, scenario {scenario}: mode {left} to {entered}; adaptive, or fixed",
                published,
                f"{_median(at[usual, 0])}; seen at {_median(seen[0])}, or {_median(seen[1])}",
                why="The times depend on the rain. Ours are medians over the runs with the modes 1, 3, 1.",
            )
        )
    return claims


def _faults(results: dict[str, Results]) -> list[Claim]:
    claims, later, false_alarms = [], 0, 0
    published = {"I": "5,100 s, or 6,000 s", "II": "3,900 s, or 3,900 s"}
    for name, result in results.items():
        fault, runs = FAULTS[name], result.runs
        right = int((runs[runs["detector"] == "adaptive"]["diagnosis"] == fault.signal).sum())
        size = result.traces.groupby("run")["adaptive.fault_size"].first().median()
        alarms = runs.pivot(index="run", columns="detector", values="first_alarm").fillna(np.inf)
        later += int((alarms["adaptive"] > alarms["fixed"]).sum())
        false_alarms += int(runs["false_alarm"].sum() + result.attack_free["false_alarm"].sum())
        claims += [
            Claim.expected(
                f"Isolated fault, scenario {name}",
                str(fault.signal),
                f"{fault.signal} in {right} of {RUNS} runs; median size {size:.3g}, truly {fault.size:g}",
                holds=bool(right >= 0.95 * RUNS and abs(size / fault.size - 1) < 0.1),
                test="the right sensor in 95% of the runs, and the median size within 10%",
            ),
            Claim.unstated(
                f"Table 6, scenario {name}: the alarm; adaptive, or fixed",
                published[name],
                ", or ".join(_median(alarms[detector].to_numpy()) for detector in ("adaptive", "fixed")),
                why="The times depend on the fault's size. Ours are medians.",
            ),
        ]
    return [
        *claims,
        Claim.expected(
            "Alarms, adaptive against fixed",
            "never later",
            f"later in {later} of {2 * RUNS} runs",
            holds=later == 0,
            test="the first alarm of each run",
        ),
        Claim.expected(
            "False alarms",
            "none",
            str(false_alarms),
            holds=false_alarms == 0,
            test="both thresholds, before the faults and in the same runs without them",
        ),
    ]


def _grid_of(figure: Figure, rows: int, columns: int, height: float) -> np.ndarray:
    figure.set_size_inches(WIDTH, height)
    figure.set_layout_engine("constrained")
    grid = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for axes in grid[-1]:
        axes.set_xlabel("time (s)")
    return grid


def _episode(trace: pd.DataFrame, figure: Figure) -> None:
    rain, levels = _grid_of(figure, 2, 1, 3.2)[:, 0]
    entries = []
    for name, colour in zip(("P19", "P16", *LEVELS), COLOURS, strict=False):
        axes, style = (levels, "default") if name in LEVELS else (rain, "steps-post")
        (line,) = axes.plot(trace["time"], trace[f"measured.{name}"], color=colour, drawstyle=style)
        entries.append((line, name))
    rain.set_ylabel("measured rain (mm/h)")
    levels.set_ylabel("measured level (m)")
    top_legend(figure, entries)


def _mode_sets(traces: dict[str, pd.DataFrame], figure: Figure) -> None:
    grid = _grid_of(figure, 2, 2, 3.2)
    for column, (name, trace) in enumerate(traces.items()):
        time = trace["time"].to_numpy()
        for axes, detector in zip(grid[:, column], ("adaptive", "fixed"), strict=True):
            sample, mode = np.nonzero(_possible(trace, detector))
            (held,) = axes.plot(time[sample], mode + 1, "s", color=COLOURS[0], alpha=0.4, markersize=6)
            (true,) = axes.plot(time, trace["mode"], color=INK, drawstyle="steps-post")
            alarms = time[trace[f"{detector}.alarm"].to_numpy(dtype=bool)]
            (alarm,) = axes.plot(alarms, 0 * alarms + 4.6, "v", color=ATTACK)
            fault = axes.axvline(STARTS[name], color=ATTACK, linewidth=0.8, linestyle=":")
            named = ", ".join(trace[f"{detector}.diagnosis"].dropna().unique()) or "no fault"
            axes.set(title=f"scenario {name}, {detector}: names {named}", ylabel="mode")
            axes.set(yticks=[1, 2, 3, 4], ylim=(0.5, 4.9))
    top_legend(figure, [(true, "true"), (held, "possible"), (fault, "fault begins"), (alarm, "alarm")])


def _residuals(model: Model, trace: pd.DataFrame, start: float, figure: Figure) -> None:
    grid, steps = _grid_of(figure, 3, 2, 4.2), Steps(model)
    y, time = trace[[f"measured.{name}" for name in names(model.sensors)]].to_numpy(), trace["time"][1:]
    for column, mode in enumerate((1, 3)):
        threshold = Threshold(Relations(model, [steps[steps.steady[model.mode_index(mode)]]]))
        residuals = threshold.residuals(np.hstack([y[:-1], y[1:], np.ones((len(time), 1))]))
        fixed = threshold.highest(peaks_of(model, PEAKS))
        for i, axes in enumerate(grid[:, column]):
            hull = residuals.hull[:, i]
            axes.fill_between(time, -hull, hull, color=COLOURS[0], alpha=0.25, linewidth=0)
            axes.hlines([-fixed[i], fixed[i]], time.min(), time.max(), FAINT, "--", linewidth=0.8)
            (line,) = axes.plot(time, residuals.values[:, i], color=INK, marker=".", linewidth=0.9)
            fault = axes.axvline(start, color=ATTACK, linewidth=0.8, linestyle=":")
            axes.set_title(f"mode {mode}, {LEVELS[i]} (m)")
    band, dashes = (
        Patch(color=COLOURS[0], alpha=0.25, linewidth=0),
        Line2D([], [], color=FAINT, linestyle="--"),
    )
    top_legend(figure, [(line, "residual"), (band, "adaptive"), (dashes, "fixed"), (fault, "fault begins")])
