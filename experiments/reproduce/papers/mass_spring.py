"""The mass-spring paper's section 7: guaranteed estimates of the mode and the state at two noise levels."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from experiments.reproduce.claims import Claim, Reproduction
from plants import MassSpring
from testbed import Results, Study
from testbed.detectors import SetMembership
from testbed.views.figures.style import COLOURS, FAINT, INK, WIDTH, Picture, top_legend

NOISES = (0.025, 0.05)
DETECTORS = {"paper": SetMembership(correction="zonotope", merge_after=0), "tight": SetMembership()}
LOOKS = {"paper": ("#f3d9a4", "zonotope and strip"), "tight": (COLOURS[5], "strips kept as constraints")}
STATES = {"x1": "m", "x2": "m/s", "x3": "m", "x4": "m/s"}
SWITCHES = (2.7, 6.0, 8.65)
GROWTH = (1.5, 1.7, 2.1, 1.8)
SETTLED = 2.0
"""Widths are averaged from this time on."""


def reproduce() -> Reproduction:
    from experiments.reproduce.papers.mass_spring_relations import claims  # SymPy is slow to import

    plants = (MassSpring(noise=noise) for noise in NOISES)
    quiet, noisy = (Study(plant=plant, detectors=DETECTORS, runs=1).run(workers=1) for plant in plants)
    traces = (quiet.traces, noisy.traces)
    return Reproduction(
        "Mass-spring: set-membership estimation",
        "One run at each noise bound, 0.025 and 0.05, from an unknown mode and a state within ±2. The paper "
        "states neither its initial box nor how its noise is distributed; ours is a cut Gaussian. Results "
        "are those of the paper's correction unless they say otherwise.",
        [*_on_the_modes(quiet, noisy), *_on_the_states(*traces), *claims()],
        [
            Picture(
                "mass_spring_modes",
                "The modes that remain possible, and the bounds of x2, at both noise levels.",
                partial(_draw_modes, traces),
            ),
            Picture(
                "mass_spring_states",
                "The other states and the phase portrait, at the noise bound 0.025.",
                partial(_draw_states, quiet.traces),
            ),
        ],
    )


def _on_the_modes(quiet: Results, noisy: Results) -> list[Claim]:
    trace, times = quiet.traces, quiet.events["time"].to_numpy()[1:]
    counts = {name: trace[f"{name}.modes"].map(len).to_numpy() for name in DETECTORS}
    single = {name: int(np.argmax(count == 1)) if 1 in count else None for name, count in counts.items()}
    near = [int(np.abs(trace["time"] - time).argmin()) for time in SWITCHES]
    shares = [(results.traces["paper.modes"].map(len) > 1).mean() for results in (quiet, noisy)]
    last = trace["paper.modes"].iloc[-1].tolist()
    return [
        Claim.expected(
            "The times around which the mode switches",
            "2.7, 6 and 8.65 s, with a spurious mode at each",
            f"{_listed(times, 2)} s; {_listed(counts['paper'][near], 0)} modes at the published times",
            holds=len(times) == len(SWITCHES)
            and bool(np.all((times >= SWITCHES) & (times < np.add(SWITCHES, 0.45))))
            and bool(np.all(counts["paper"][near] > 1)),
            test="each switch follows within three samples, and the estimate has several modes there",
        ),
        Claim.unstated(
            "Samples until a single mode remains",
            "2",
            f"{single['paper']}, and {single['tight']} with the strips as constraints",
            why="it depends on the initial box, which the paper does not give",
        ),
        Claim.unstated(
            "The modes at the end",
            "0 and 1",
            f"{last}, and {trace['tight.modes'].iloc[-1].tolist()} with the strips as constraints",
            why=f"it depends on the noise; x2 ends at {trace['true.x2'].iloc[-1]:.3f}, nearer to mode 2",
        ),
        Claim.expected(
            "Twice the noise keeps spurious modes for longer",
            "yes",
            f"on {shares[1]:.0%} of the samples, against {shares[0]:.0%}",
            holds=bool(shares[1] > shares[0]),
            test="the share of samples with several modes rises",
        ),
    ]


def _on_the_states(quiet: pd.DataFrame, noisy: pd.DataFrame) -> list[Claim]:
    misses = sum(_misses(trace, name) for trace in (quiet, noisy) for name in DETECTORS)
    growth = _widths(noisy, "paper") / _widths(quiet, "paper")
    return [
        Claim.expected(
            "The true mode and state are always in the estimate",
            "yes",
            f"{misses} misses in {len(quiet) + len(noisy)} samples, by both corrections",
            holds=misses == 0,
            test="every sample of both runs",
        ),
        Claim.expected(
            "Growth of the widths of x1 to x4 with twice the noise",
            _listed(GROWTH, 1),
            _listed(growth, 1),
            holds=bool(np.all((growth > 1) & (growth < 2.5))),
            test=f"only in kind: from {SETTLED:g} s on, each mean width grows by a factor of 1 to 2.5",
        ),
        Claim.unstated(
            "The mean width of x2 at the two noise levels",
            "only drawn",
            "; ".join(
                f"{_listed([_widths(trace, name)[1] for trace in (quiet, noisy)], 2)} m/s by {label}"
                for name, (_, label) in LOOKS.items()
            ),
            why="the paper gives no number, nor the orders of its Taylor series and zonotopes",
        ),
    ]


def _misses(trace: pd.DataFrame, name: str) -> int:
    held = np.array(
        [mode in modes for mode, modes in zip(trace["mode"], trace[f"{name}.modes"], strict=True)]
    )
    for x in STATES:
        held &= trace[f"true.{x}"].between(trace[f"{name}.lower.{x}"], trace[f"{name}.upper.{x}"]).to_numpy()
    return int(np.sum(~held))


def _widths(trace: pd.DataFrame, name: str) -> np.ndarray:
    late = trace[trace["time"] >= SETTLED]
    return np.array([(late[f"{name}.upper.{x}"] - late[f"{name}.lower.{x}"]).mean() for x in STATES])


def _listed(values: Sequence[float] | np.ndarray, digits: int) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def _draw_modes(traces: Sequence[pd.DataFrame], figure: Figure) -> None:
    grid = _grid(figure, sharex=True)
    for (top, bottom), trace, noise in zip(grid.T, traces, NOISES, strict=True):
        for (name, (colour, _)), half in zip(LOOKS.items(), (0.3, 0.16), strict=True):
            for mode in range(3):
                times = trace["time"][[mode in modes for modes in trace[f"{name}.modes"]]]
                top.broken_barh([(t - 0.075, 0.15) for t in times], (mode - half, 2 * half), color=colour)
        top.step(trace["time"], trace["mode"], where="mid", color=INK, linewidth=0.9)
        top.set(title=f"Noise bound {noise}", ylabel="mode", yticks=range(3))
        _tube(bottom, trace, "x2")
        for level in (-MassSpring().v0, MassSpring().v0):
            bottom.axhline(level, color=FAINT, linewidth=0.6, linestyle="--")


def _draw_states(trace: pd.DataFrame, figure: Figure) -> None:
    *panels, phase = _grid(figure, sharex=False).flat
    for axes, x in zip(panels, ("x1", "x3", "x4"), strict=True):
        _tube(axes, trace, x)
    for name, (colour, _) in LOOKS.items():
        low, high = (
            trace[[f"{name}.{side}.x1", f"{name}.{side}.x2"]].to_numpy() for side in ("lower", "upper")
        )
        boxes = [Rectangle(corner, *size) for corner, size in zip(low, high - low, strict=True)]
        phase.add_collection(PatchCollection(boxes, facecolor=colour, edgecolor="none"))
    phase.plot(trace["true.x1"], trace["true.x2"], color=INK, linewidth=0.9)
    phase.set(xlabel="x1 (m)", ylabel="x2 (m/s)", ylim=(-1.2, 0.8))


def _grid(figure: Figure, sharex: bool) -> np.ndarray:
    figure.set_size_inches(WIDTH, 4.2)
    figure.set_layout_engine("constrained")
    grid = figure.subplots(2, 2, sharex=sharex, squeeze=False)
    estimates = [(Patch(color=colour), label) for colour, label in LOOKS.values()]
    top_legend(figure, [*estimates, (Line2D([], [], color=INK, linewidth=0.9), "true")])
    return grid


def _tube(axes: Axes, trace: pd.DataFrame, x: str) -> None:
    for name, (colour, _) in LOOKS.items():
        axes.fill_between(
            trace["time"], trace[f"{name}.lower.{x}"], trace[f"{name}.upper.{x}"], color=colour, lw=0
        )
    axes.plot(trace["time"], trace[f"true.{x}"], color=INK, linewidth=0.9)
    axes.set(xlabel="time (s)", ylabel=f"{x} ({STATES[x]})")
    if STATES[x] == "m/s":
        axes.set_ylim(-1.2, 0.8)
