"""The train-gate paper's section V: a ramp that the residual test misses and conflict C catches."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from attacks import Bias, Ramp, eigenvector_attackability
from experiments.reproduce.claims import Claim, Reproduction
from plants import TrainGate
from testbed import Results, Study
from testbed.detectors import Conflict, Residual
from testbed.detectors.conflict import reach, theorem
from testbed.estimation.filter_model import filter_model
from testbed.estimation.modes import DiscreteObserver
from testbed.estimation.steady import steady_gains
from testbed.model import Model
from testbed.views.figures.style import ATTACK, COLOURS, FAINT, HARM, INK, WIDTH, Picture

RUNS, TRACED, SLOPE = 2000, 200, 0.02
BOUND, BEYOND = 0.98, 1.05
"""The published guarantee, and the offset that tests it, in m."""
DETECTORS = {
    "residual": Residual(),
    "paper": Conflict(theta="nominal", reach="noise_free", delta=9),
    "with_noise": Conflict(theta="nominal", reach="exact", delta=9),
}


def reproduce() -> Reproduction:
    plant = TrainGate()
    study = Study(
        plant=plant, attack=Ramp(slope=SLOPE), detectors=DETECTORS, runs=RUNS, traces=TRACED, limit=False
    )
    results = study.run(workers=1)
    honest = (
        Study(plant=plant, detectors={"residual": Residual()}, runs=TRACED, traces=TRACED)
        .run(workers=1)
        .traces
    )
    example = results.traces[results.traces["run"] == 0]
    return Reproduction(
        "Train-gate: conflict-driven detection",
        f"A ramp of {SLOPE} m/s on the measured position, in {RUNS:,} runs. The paper shows one run, and its "
        "automaton is reconstructed from the text.",
        [
            *_from_the_model(plant),
            *_from_the_attack(results),
            *_from_the_theorem(plant),
            *_from_honest_runs(plant.model(), honest),
        ],
        [
            Picture(
                "train_gate_alarms",
                "One run: the residual stays under its threshold, while conflict C occurs at sensor 1.",
                partial(_draw_alarms, example, results.runs["unsafe_at"].iloc[0]),
            ),
            Picture(
                "train_gate_regions",
                "The modes' invariants, which overlap beyond each sensor, and the same run's path.",
                partial(_draw_regions, plant.model(), example),
            ),
        ],
    )


def _from_the_model(plant: TrainGate) -> list[Claim]:
    model = plant.model()
    observer = DiscreteObserver(model)
    eigenvalues = np.sort(np.linalg.eigvals(filter_model(model).A[0]).real)[::-1]
    stealth = eigenvector_attackability(model, "position")
    quiet, noisy = (
        reach.design(p.model(), "exact", None).delta.tolist() for p in (TrainGate(process_noise=0), plant)
    )
    return [
        Claim.expected(
            "The automaton is current-state observable",
            "yes",
            "yes" if observer.current_state_observable else "no",
            holds=observer.current_state_observable,
            test="the subset construction from an unknown mode",
        ),
        Claim.expected(
            "Eigenvalues, and a stealthy attack on the position alone",
            "1 and 0.95; possible",
            f"{eigenvalues[0]:g} and {eigenvalues[1]:g}; {'' if stealth else 'im'}possible",
            holds=bool(stealth) and np.allclose(eigenvalues, [1, 0.95]),
            test="the marginally stable eigenvector lies in the attacked sensor's span",
        ),
        Claim.expected(
            "delta of the three modes, without process noise",
            "[9, 9, 0]",
            str(quiet),
            holds=quiet == [9, 9, 0],
            test="equation (15) gives the same",
        ),
        Claim.disputed(
            "delta with the stated process noise",
            "[9, 9, 0]",
            str(noisy),
            agrees=noisy == [9, 9, 0],
            why="the noise allows 1.2 m/s and 0.01 m more per step, so the overlap is crossed sooner",
        ),
    ]


def _from_the_attack(results: Results) -> list[Claim]:
    runs = dict(list(results.runs.groupby("detector")))
    alarms = int(runs["residual"]["detected"].sum())
    paper, with_noise = (runs[name][runs[name]["first_alarm"] < 60] for name in ("paper", "with_noise"))
    harm = results.traces.merge(runs["paper"], left_on=["run", "time"], right_on=["run", "unsafe_at"])
    # The train speeds up at a fixed measured position, so a later violation comes further back.
    place = harm["true.position"] + SLOPE * (harm["time"] - 180.8)
    return [
        Claim.expected(
            "The residual test, with the threshold 0.15",
            "no alarm",
            f"an alarm in {alarms} of {RUNS:,} runs",
            holds=alarms <= RUNS / 100,
            test="at most 1% of the runs alarm",
        ),
        Claim.expected(
            "Conflict C at sensor 1, with a reach set that leaves out the process noise",
            "48.2 s, at an offset of 0.96 m",
            f"in {len(paper) / RUNS:.1%} of the runs, at {_spread(paper['first_alarm'], 's')}",
            holds=len(paper) > RUNS / 2
            and _among(48.2, paper["first_alarm"])
            and bool((paper["diagnosis"] == "conflict C").all()),
            test="most runs have it, and the published time lies within 95% of those",
        ),
        Claim.disputed(
            "The same with the process noise in the reach set, as the method prescribes",
            "48.2 s",
            f"in {len(with_noise) / RUNS:.1%} of the runs",
            agrees=len(with_noise) > RUNS / 2,
            why="with the noise in it, the reach set mostly still meets the invariant at an offset of 0.96 m",
        ),
        Claim.expected(
            "The time of the first violation of the speed limit",
            "180.8 s",
            _spread(runs["paper"]["unsafe_at"], "s"),
            holds=_among(180.8, runs["paper"]["unsafe_at"]),
            test="the published time lies within 95% of our runs",
        ),
        Claim.expected(
            "Its place, at that time",
            "71.55 m",
            _spread(place, "m", 2),
            holds=_among(71.55, place),
            test="it lies within 95% of our runs, each moved to the ramp's offset at 180.8 s",
        ),
    ]


def _from_the_theorem(plant: TrainGate) -> list[Claim]:
    model = plant.model()
    printed = theorem.programs(model, model.transitions[0], theta=0.05, delta=9, reach="ball")
    # The offset builds up slowly, so that the residual stays small as the theorem assumes.
    attack, method = Bias(size=BEYOND, rise=30), Conflict(theta="nominal", reach="ball", delta=9)
    study = Study(
        plant=plant,
        attack=attack,
        detectors={"c": method},
        runs=TRACED,
        traces=TRACED,
        horizon=60,
        limit=False,
    )
    results = study.run(workers=1)
    passed = results.events.set_index("run")["time"]
    alarm = results.runs.set_index("run")["first_alarm"].reindex(passed.index)
    missed = int((~(alarm <= passed + 1.5 * model.period)).sum())
    offset = attack.offset(model, plant.horizon)
    ahead, behind = (method.guarantee(model, replace(offset, sign=sign)).magnitude for sign in (1, -1))
    return [
        Claim.disputed(
            "The bound of Theorem 1, with theta = 0.05 and delta = 9",
            f"{BOUND} m",
            f"{printed.bound:.2f} m, from z* = {printed.z:.2f} m and d* = {printed.d:.2f} m; "
            f"{printed.dual_bound:.2f} m with d* from (21)",
            agrees=min(abs(printed.bound - BOUND), abs(printed.dual_bound - BOUND)) < 0.02,
            why="the paper gives neither z* nor d*, and its programs give more on our automaton",
        ),
        Claim.disputed(
            "An offset above that bound is certain to be caught at sensor 1",
            f"above {BOUND} m",
            f"{BEYOND} m is missed there in {missed} of {len(passed)} runs",
            agrees=len(passed) > 0 and missed == 0,
            why=f"with the paper's theta, delta and norm ball, we can prove it only above {ahead:.2f} m, "
            f"and below -{behind:.2f} m",
        ),
    ]


def _from_honest_runs(model: Model, trace: pd.DataFrame) -> list[Claim]:
    certified = steady_gains(model, "certified").theta[0]
    entry = trace[trace["mode"] == 2].groupby("run")["true.speed"].first()
    return [
        Claim.disputed(
            "The bound theta on the estimation error",
            "0.05",
            f"{certified[0]:.3f} m and {certified[1]:.3f} m/s",
            agrees=certified.max() <= 0.05,
            why="0.05 is a typical error; these are the worst cases within the paper's noise bounds",
        ),
        Claim.disputed(
            "The attack-free speed on entering mode 2",
            "at most 0.4 m/s, by its invariant",
            _spread(entry, "m/s", 2),
            agrees=entry.max() <= 0.4,
            why="the train has braked for only 1 m, so that invariant would raise a false conflict B",
        ),
    ]


def _spread(values: pd.Series, unit: str, decimals: int = 1) -> str:
    low, median, high = (f"{value:.{decimals}f}" for value in values.quantile([0.025, 0.5, 0.975]))
    return f"{median} {unit} ({low} to {high})"


def _among(published: float, values: pd.Series) -> bool:
    return bool(values.quantile(0.025) <= published <= values.quantile(0.975))


def _draw_alarms(trace: pd.DataFrame, unsafe_at: float, figure: Figure) -> None:
    figure.set_size_inches(WIDTH, 3.2)
    figure.set_layout_engine("constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    top.plot(
        trace["time"], trace["residual.score"], color=COLOURS[0], linewidth=0.6, label="largest residual"
    )
    top.axhline(0.15, color=INK, linestyle="--", linewidth=0.8, label="theta + v")
    top.axvline(unsafe_at, **HARM, label="harm")
    top.set(ylabel="residual (m or m/s)", ylim=(0, 0.2))
    top.legend(ncols=3, loc="upper left")
    bottom.step(
        trace["time"], trace["paper.diagnosis"].str.contains("C", na=False), color=COLOURS[2], where="post"
    )
    bottom.axvline(unsafe_at, **HARM)
    bottom.set(xlabel="time (s)", ylabel="conflict C")
    bottom.set_yticks([0, 1], ["no", "yes"])


def _draw_regions(model: Model, trace: pd.DataFrame, figure: Figure) -> None:
    figure.set_size_inches(WIDTH, 2.6)
    figure.set_layout_engine("constrained")
    axes = figure.subplots()
    for mode, colour in zip(model.modes, COLOURS, strict=False):
        lower, upper = (np.clip(side, -1, 90) for side in (mode.invariant.lower, mode.invariant.upper))
        axes.add_patch(
            Rectangle(tuple(lower), *(upper - lower), color=colour, alpha=0.2, label=f"mode {mode.number}")
        )
    axes.add_patch(
        Rectangle((48, 0.4), 24, 0.8, fill=False, hatch="//", color=ATTACK, alpha=0.4, label="unsafe")
    )
    axes.plot(
        trace["measured.position"], trace["measured.speed"], color=FAINT, linewidth=0.4, label="measured"
    )
    axes.plot(trace["true.position"], trace["true.speed"], color=INK, label="true")
    axes.set(xlim=(40, 80), ylim=(-0.25, 1.25), xlabel="position (m)", ylabel="speed (m/s)")
    figure.legend(ncols=6, loc="outside upper center")
