"""Three areas of a grid under the policy d = angle sin(angle), watched by the bank of interval observers."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from attacks import Policy
from experiments.reproduce.claims import Claim, Reproduction
from plants import PowerGrid
from testbed import Batch, Detector, Monitor, Observation, Study
from testbed.detectors import IntervalBank
from testbed.detectors.interval_bank.analysis import contraction, growth, width_limits
from testbed.detectors.interval_bank.monitor import Bank, prior_of
from testbed.detectors.interval_bank.observers import POLICY
from testbed.detectors.interval_bank.system import system
from testbed.engine.contracts import NO_EVENTS
from testbed.jit import Floats
from testbed.model.automaton import names
from testbed.views.figures.style import COLOURS, INK, Picture, multiples, plain_numbers, top_legend

RUNS = 5
SPARSE = 20
"""So few known samples that a run has something to add."""
KINDS = ("angle", "frequency", "power")
LABELS = {"learnt": "with learning", "unlearnt": "without", "plain": "without, and d as an interval only"}

Curves = tuple[Floats, Floats]


class _Plain(Detector):
    """No learning, and the paper's propagation."""

    def watch(self, batch: Batch) -> Monitor:
        return Bank(batch, IntervalBank(learning=False), substitute=False)


def reproduce() -> Reproduction:
    compared = {"learnt": IntervalBank(), "unlearnt": IntervalBank(learning=False), "plain": _Plain()}
    traces = {1: _traces(1, compared)} | {q: _traces(q, {"learnt": IntervalBank()}) for q in range(2, 6)}
    run = traces[1][traces[1]["run"] == 0]
    points = np.linspace(-1.0, 4.0, 1001)
    policies = {samples: _learnt(run, samples, points) for samples in (IntervalBank().samples, SPARSE)}
    claims = [*_mode_claims(traces), *_width_claims(traces[1]), *_policy_claims(policies, points), *_theory()]
    pictures = [
        Picture(f"power_grid_{name}", caption, draw)
        for name, caption, draw in (
            (
                "states",
                "Bounds on area 1's state (Figure 2).",
                partial(_bounds, run, ["angle_1", "frequency_1"]),
            ),
            ("attack", "Bounds on the false data (Figure 3).", partial(_bounds, run, ["power_1", "power_2"])),
            ("policy", "Bounds on area 1's policy (Figure 4).", partial(_policy, policies, points)),
            ("modes", "The number of possible modes, by true mode (Figure 5).", partial(_modes, traces)),
            ("widths", "The bounds' width and the error of their middle (Figure 6).", partial(_widths, run)),
        )
    ]
    setup = (
        f"{RUNS} runs of 1,500 steps in each of the five modes, with the policy in every area from time 0. "
        "The paper gives no inertia, damping, line strength or start, so its figures match only in kind."
    )
    return Reproduction("Three-area grid: interval observers that learn the attack", setup, claims, pictures)


def _traces(mode: int, detectors: Mapping[str, Detector]) -> pd.DataFrame:
    study = Study(plant=PowerGrid(mode=mode), attack=Policy(), detectors=detectors, runs=RUNS, traces=RUNS)
    return study.run(workers=1).traces


def _columns(trace: pd.DataFrame, detector: str, signals: Sequence[str]) -> tuple[Floats, Floats, Floats]:
    """The lower bounds, the truth and the upper bounds, each (samples, signals)."""
    truth = trace[[f"true.{x}" if f"true.{x}" in trace else f"attack.{x}" for x in signals]].to_numpy()
    lower, upper = (
        trace[[f"{detector}.{side}.{x}" for x in signals]].to_numpy() for side in ("lower", "upper")
    )
    return lower, truth, upper


def _signals(*kinds: str) -> list[str]:
    return [f"{kind}_{area}" for kind in kinds for area in (1, 2, 3)]


def _mean_widths(trace: pd.DataFrame, detector: str, start: float = 0.0, end: float = np.inf) -> Floats:
    part = trace[trace["time"].between(start, end)]
    bounds = [_columns(part, detector, _signals(kind)) for kind in KINDS]
    return np.array([(upper - lower).mean() for lower, _, upper in bounds])


def _text(widths: Floats) -> str:
    return ", ".join(f"{width:.3g}" for width in widths)


def _mode_claims(traces: Mapping[int, pd.DataFrame]) -> list[Claim]:
    period, steps, outside = PowerGrid().model().period, 0, 0
    for mode, trace in traces.items():
        undecided = [list(modes) != [mode] for modes in trace["learnt.modes"]]
        steps = max(steps, round(trace["time"][undecided].max() / period) + 1)
        lower, truth, upper = _columns(trace, "learnt", _signals(*KINDS))
        outside += int((~((lower <= truth) & (truth <= upper))).any(axis=1).sum())
    return [
        Claim.expected(
            "Steps until only the true mode is left",
            "at most 1,500, in mode 1",
            f"at most {steps}, in each of the five modes",
            holds=steps <= 1500,
            test="the true mode alone, from then to the end of every run",
        ),
        Claim.expected(
            "Samples with the state or the false data outside the bounds (Lemma 1)",
            "0",
            f"{outside} of {sum(map(len, traces.values())):,}",
            holds=outside == 0,
            test="in all five modes",
        ),
    ]


def _width_claims(trace: pd.DataFrame) -> list[Claim]:
    mean = {name: _mean_widths(trace, name) for name in LABELS}
    rise = {
        name: (_mean_widths(trace, name, 12.5) / _mean_widths(trace, name, 7.5, 10)).max() for name in LABELS
    }
    return [
        Claim.expected(
            "Mean widths of angle, frequency and false data",
            "smaller with learning",
            f"{_text(mean['learnt'])} with; {_text(mean['unlearnt'])} without",
            holds=bool((mean["learnt"] < mean["unlearnt"]).all()),
            test="each is smaller with learning",
        ),
        Claim.expected(
            "Widths with learning",
            "converge",
            f"change by a factor of {rise['learnt']:.2f}",
            holds=rise["learnt"] < 1.2,
            test="from 7.5-10 s to 12.5-15 s, none grows by a fifth",
        ),
        Claim.expected(
            "Widths without learning",
            "some do not converge",
            f"grow by a factor of {rise['plain']:.2f}, up to {_mean_widths(trace, 'plain', 15).max():.3g}",
            holds=rise["plain"] >= 1.2,
            test="the same spans, with the paper's propagation. Ours also uses that the frequency sensor "
            f"shows d, and its widths change by a factor of {rise['unlearnt']:.2f}",
        ),
    ]


def _learnt(run: pd.DataFrame, samples: int, points: Floats) -> tuple[Curves, Curves]:
    """The bounds on area 1's policy before and after the run."""
    model = PowerGrid().model()
    bank = Bank(Batch(model, PowerGrid.horizon, np.arange(1), 0), IntervalBank(samples=samples))
    before = bank.learnt(0, 0, points)
    measured = run[[f"measured.{name}" for name in names(model.sensors)]].to_numpy()
    commands = run[[f"command.{name}" for name in names(model.inputs)]].to_numpy()
    for time, y, u in zip(run["time"], measured, commands, strict=True):
        bank.step(Observation(time, y[None], u[None], NO_EVENTS))
    return before, bank.learnt(0, 0, points)


def _policy_claims(policies: Mapping[int, tuple[Curves, Curves]], points: Floats) -> list[Claim]:
    truth = points * np.sin(points)
    inside = [(lower <= truth) & (truth <= upper) for pair in policies.values() for lower, upper in pair]
    gaps = {samples: [(upper - lower).mean() for lower, upper in pair] for samples, pair in policies.items()}
    return [
        Claim.expected(
            "The learnt bounds hold the policy",
            "everywhere",
            f"at {np.mean(inside):.0%} of the points",
            holds=bool(np.all(inside)),
            test=f"at {len(points):,} angles, before and after a run",
        ),
        Claim.unstated(
            "Mean gap between those bounds, from step 0 to step 1,500",
            "shrinks",
            "; ".join(f"{a:.3g} to {b:.3g} with {samples} known samples" for samples, (a, b) in gaps.items()),
            why="The paper does not say where its 400 samples lie or how exact they are. Exact and evenly "
            "spaced, they leave a noisy run nothing to add.",
        ),
    ]


def _theory() -> list[Claim]:
    plant, modes = system(PowerGrid().model()), range(5)
    norm, radius = max(contraction(plant, q) for q in modes), min(growth(plant, q) for q in modes)
    limit = max(width_limits(plant, q, POLICY, prior_of(IntervalBank())).max() for q in modes)
    why = "The paper does not check its condition on the example."
    return [
        Claim.unstated(
            "Stability (Lemma 2)",
            "a norm of at most 1",
            f"{norm:.4g}; no state's width ends above {limit:.3g}",
            why=why,
        ),
        Claim.unstated(
            "Mode detectability (Assumption 5)",
            "a spectral radius above 1",
            f"{radius:.4g}",
            why=f"{why} It is sufficient at most: the modes are told apart without it.",
        ),
    ]


def _bounds(run: pd.DataFrame, signals: Sequence[str], figure: Figure) -> None:
    for axes, signal in zip(multiples(figure, len(signals)), signals, strict=True):
        entries = []
        for name, colour in (("unlearnt", COLOURS[1]), ("learnt", COLOURS[0])):
            lower, truth, upper = (column[:, 0] for column in _columns(run, name, [signal]))
            band = axes.fill_between(run["time"], lower, upper, color=colour, alpha=0.5, linewidth=0)
            entries.append((band, LABELS[name]))
        (line,) = axes.plot(run["time"], truth, color=INK, linewidth=0.8)
        axes.set(title=signal, xlabel="time (s)")
    top_legend(figure, [(line, "true"), *entries[::-1]])


def _policy(policies: Mapping[int, tuple[Curves, Curves]], points: Floats, figure: Figure) -> None:
    for axes, (samples, pair) in zip(multiples(figure, len(policies)), policies.items(), strict=True):
        bands = [
            axes.fill_between(points, *curves, color=colour, alpha=0.6, linewidth=0)
            for curves, colour in zip(pair, COLOURS[1::-1], strict=True)
        ]
        (line,) = axes.plot(points, points * np.sin(points), color=INK, linewidth=0.6)
        axes.set(title=f"{samples} known samples", xlabel="angle (rad)")
    top_legend(figure, [(line, "policy"), (bands[0], "at step 0"), (bands[1], "at step 1,500")])


def _modes(traces: Mapping[int, pd.DataFrame], figure: Figure) -> None:
    (axes,), entries = multiples(figure, 1), []
    for (mode, trace), colour in zip(traces.items(), COLOURS, strict=False):
        counts = trace.loc[trace["run"] == 0, "learnt.modes"].map(len).to_numpy()[:100]
        (line,) = axes.step(range(len(counts)), counts + 0.03 * (mode - 3), where="post", color=colour)
        entries.append((line, f"mode {mode}"))
    axes.set(xlabel="step", ylabel="possible modes", yticks=range(1, 6))
    top_legend(figure, entries)


def _widths(run: pd.DataFrame, figure: Figure) -> None:
    groups = {"state": _signals("angle", "frequency"), "false data": _signals("power")}
    for axes, (title, signals) in zip(multiples(figure, 2), groups.items(), strict=True):
        entries = []
        for (name, label), colour in zip(LABELS.items(), COLOURS, strict=False):
            lower, _, upper = _columns(run, name, signals)
            (line,) = axes.plot(
                run["time"], np.linalg.norm(upper - lower, axis=1), color=colour, linewidth=0.8
            )
            entries.append((line, label))
        lower, truth, upper = _columns(run, "learnt", signals)
        error = np.linalg.norm((lower + upper) / 2 - truth, axis=1)
        (line,) = axes.plot(run["time"], error, color=INK, linewidth=0.5)
        axes.set(title=f"{title}, 2-norm", xlabel="time (s)", yscale="log")
        plain_numbers(axes.yaxis)
    top_legend(figure, [*entries, (line, "error with learning")])
