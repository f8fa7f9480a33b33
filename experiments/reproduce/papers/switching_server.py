"""The switching-server paper: the matrices of its two-queue server, and the observer on its T-junction."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from experiments.reproduce.claims import Claim, Reproduction
from plants import Queues, SwitchingServer, TJunction
from testbed import Batch, Events, Observation, Study
from testbed.detectors import EventObserver
from testbed.detectors.event_observer.design import design
from testbed.detectors.event_observer.sampling import at_all_events, reduced
from testbed.engine.contracts import NO_EVENTS
from testbed.jit import Floats
from testbed.views.figures.style import COLOURS, FAINT, INK, Picture, multiples, top_legend

PUBLISHED_START = EventObserver(start=50, mode=4, x0=(70, 20, 30))
_EXACT = 1e-9
_WAITING = "#e7eaee"


def reproduce() -> Reproduction:
    server, junction = SwitchingServer(), TJunction(period=0.1)
    server_trace = _trace(server, EventObserver(), 25)
    junction_trace = _trace(junction, PUBLISHED_START, 250)
    return Reproduction(
        "Switching server and T-junction: the event observer",
        "The paper gives no numbers for the server, so its formulas are evaluated at lambda = 1, "
        "mu = (4, 3) and gamma = (2, 1). Nor does it give the junction's true start; ours is (40, 60, 0) in "
        "mode 1. There the observer starts as published, at 50 s in mode 4 with (70, 20, 30). "
        "No rate or timestamp has jitter.",
        [
            *_server_matrices(server),
            _convergence("Server: the estimate converges (Proposition 4.2)", server, server_trace),
            *_junction_matrices(junction),
            *_junction_run(junction, junction_trace),
        ],
        [
            Picture(
                "switching_server_queues",
                "The two-queue server. The observer starts in the middle of what the queues can be.",
                partial(_draw, server_trace, "jobs"),
            ),
            Picture(
                "switching_server_t_junction",
                "The T-junction, as in the paper's Figure 3.",
                partial(_draw, junction_trace, "vehicles"),
            ),
        ],
    )


def _trace(plant: Queues, detector: EventObserver, horizon: float) -> pd.DataFrame:
    study = Study(plant=plant, attack=None, detectors={"event_observer": detector}, runs=1, horizon=horizon)
    return study.run(workers=1).traces.rename(columns=lambda name: name.removeprefix("event_observer."))


def _formulas(
    what: str, published: Sequence[Sequence[ArrayLike]], ours: Sequence[Sequence[ArrayLike]]
) -> Claim:
    theirs, mine = (
        np.concatenate([np.ravel(part) for step in s for part in step]) for s in (published, ours)
    )
    gap = np.abs(theirs - mine).max()
    return Claim.expected(
        what,
        f"{len(theirs)} entries, as formulas",
        f"largest difference {gap:.1g}",
        holds=gap < _EXACT,
        test="every entry agrees to 1e-9",
    )


def _server_matrices(plant: Queues) -> Iterator[Claim]:
    (l1,), (m1, m2), (g1, g2) = plant.arrival_rates, plant.service_rates, plant.setup_times
    found, setup, net = design(plant.model()), [[0, 0, 0], [l1, 1, 0], [0, 0, 1]], m1 - l1
    full: list[list[Any]] = [
        [[[1, 0, 0], [0, 0, 0], [0, m1 / net, 1]], [0, 0, 0], [0, 1 / net, 0], 0],
        [setup, [0, g2 * l1, 0], [1, 0, 0], g2],
        [[[1, 0, 0], [0, 1, l1 / m2], [0, 0, 0]], [0, 0, 0], [0, 0, 1 / m2], 0],
        [setup, [0, g1 * l1, 0], [1, 0, 0], g1],
    ]
    small: list[list[Any]] = [
        [[[0, 0], [m1 / net, 1]], [0, 0], [1 / net, 0], 0],
        [np.eye(2), [g2 * l1, 0], [0, 0], g2],
        [[[1, l1 / m2], [0, 0]], [0, 0], [0, 1 / m2], 0],
        [np.eye(2), [g1 * l1, 0], [0, 0], g1],
    ]
    visible: list[list[Any]] = [
        [[[1, l1 / m2], [0, 0]], [0, 0], [0, 1 / m2], 0],
        [[[0, 0], [m1 / net, 1]], [g2 * l1, l1 * m1 * g1 / net], [1 / net, 0], g1 * m1 / net + g2],
    ]
    cycle = found.cycle
    yield _formulas("Server: sampled at all events (3.1)", full, [at_all_events(cycle, q) for q in range(4)])
    yield _formulas("Server: without the timer (3.2)", small, [reduced(cycle, q) for q in range(4)])
    yield _formulas("Server: sampled at visible events (3.3)", visible, found.steps)


def _junction_matrices(plant: Queues) -> Iterator[Claim]:
    (l1, l2, l3), (m1, m2, m3), found = plant.arrival_rates, plant.service_rates, design(plant.model())
    n1, n2, n3 = m1 - l1, m2 - l2, m3 - l3
    published: list[list[Any]] = [
        [[[0, 0, 0], [l2 / n1, 1, 0], [l3 / n1, 0, 1]], [1 / n1, 0, 0]],
        [
            [[1, l1 * m3 / (n2 * n3), l1 / n3], [0, l2 * l3 / (n2 * n3), l2 / n3], [0, 0, 0]],
            [0, m3 / (n2 * n3), 1 / n3],
        ],
    ]
    yield _formulas("Junction: A1, C1, A2, C2", published, [(step.A, step.C) for step in found.steps])
    ranks = [
        int(np.linalg.matrix_rank(np.array([C, C @ A, C @ A @ A]), tol=_EXACT)) for A, _, C, _ in found.steps
    ]
    yield Claim.expected(
        "Junction: each pair (A, C) alone",
        "unobservable",
        f"ranks {ranks[0]} and {ranks[1]} of 3",
        holds=max(ranks) < 3,
        test="both observability matrices lack rank",
    )
    gains, (L1, L2) = [[0, l2, l3], [l1, l2 * l3 / m3, 0]], found.gains.L
    yield Claim.expected(
        "Junction: deadbeat gains (20)",
        ", ".join(map(_numbers, gains)),
        f"{_numbers(L1)}, {_numbers(L2)}",
        holds=np.allclose(found.gains.L, gains, rtol=0, atol=_EXACT),
        test="the computed gains agree to 1e-9",
    )
    corrections = [np.outer(L, step.C) for L, step in zip(found.gains.L, found.steps, strict=True)]
    least = min(min(LC.min(), (step.A - LC).min()) for LC, step in zip(corrections, found.steps, strict=True))
    yield Claim.expected(
        "Junction: A - L C and L C",
        "non-negative",
        f"least entry {round(least, 9) + 0.0:g}",
        holds=least > -_EXACT,
        test="no entry is below zero",
    )


def _junction_run(plant: Queues, trace: pd.DataFrame) -> Iterator[Claim]:
    heard = _heard(trace)
    first, second, third = (event["time"] for event in heard if 50 < event["time"] < 145)
    at = partial(_observer_at, plant, heard)
    predicted, after_first, after_second = at(50)["predicted"], at(first), at(second)
    yield _rounded("Junction: visible events (s)", [70.7, 79.2, 140.3], [first, second, third])
    yield _rounded("Junction: first prediction (s)", [81.7], [predicted])
    unwarned = _observer_at(plant, [event for event in heard if event["time"] < 50], predicted)
    yield _rounded("Junction: queues predicted for then", [101.7, 58.3, 15], _queues(unwarned))
    yield Claim.expected(
        "Junction: estimate after the first event",
        "(90.7, 52.8, 15)",
        _numbers(_queues(after_first)),
        holds=np.allclose(_queues(after_first), [90.7, 52.8, 15], rtol=0, atol=0.1),
        test="within one unit of the last printed digit; 52.857 is printed as 52.8",
    )
    later = trace[trace.time > second].iloc[0]
    errors = np.array([later[f"estimate.queue_{i}"] - later[f"true.queue_{i}"] for i in (1, 2, 3)])
    yield Claim.expected(
        "Junction: the second event",
        "early; then queues 1 and 3 are exact, and 2 is too low",
        f"predicted for {after_first['predicted']:.1f} s; errors {_numbers(errors)}",
        holds=after_first["predicted"] > second and np.abs(errors[::2]).max() < _EXACT and errors[1] < -1,
        test="the prediction is after the event, and the errors at the next sample are as stated",
    )
    yield Claim.disputed(
        "Junction: timer after the second event, by (18e)",
        "0 s, the alpha of mode 3",
        f"{after_second['timer']:g} s",
        agrees=after_second["timer"] == 0,
        why="(3b) winds the timer by the alpha of the mode that is left, which is mode 2",
    )
    yield _rounded("Junction: prediction of the third event (s)", [137.0], [after_second["predicted"]])
    waiting = trace.time[trace["observer_mode"] % 1 == 0.5]
    due = trace.time[trace.time.between(after_second["predicted"], third)]
    yield Claim.expected(
        "Junction: waiting mode",
        "from 137 to 140.3 s",
        f"from {waiting.min():.1f} to {waiting.max():.1f} s",
        holds=len(due) > 0 and due.equals(waiting[waiting < third]),
        test="it waits at every sample between the prediction and the event, and never before",
    )
    yield _convergence("Junction: exact from 140.3 s on", plant, trace, third)


def _convergence(what: str, plant: Queues, trace: pd.DataFrame, since: float | None = None) -> Claim:
    """By default, from the event at which the gains promise it."""
    if since is None:
        since = _heard(trace)[(design(plant.model()).gains.settling or 0) - 1]["time"]
    true, estimate = (trace.filter(like=f"{kind}.queue").to_numpy() for kind in ("true", "estimate"))
    error = pd.Series(np.abs(true - estimate).max(axis=1))
    before, after = error[trace.time < since].max(), error[trace.time > since].max(skipna=False)
    return Claim.expected(
        what,
        "the error vanishes",
        f"up to {before:.3g} before {since:.1f} s, and {after:.1g} after",
        holds=after < _EXACT < before,
        test="the error falls below 1e-9 and stays there",
    )


def _heard(trace: pd.DataFrame) -> list[dict]:
    return [event for events in trace.received_events for event in events]


def _observer_at(plant: Queues, heard: list[dict], time: float) -> dict[str, float]:
    """The published observer at any instant, just after the events until then."""
    model, run, blank = plant.model(), np.zeros(1, np.int64), np.zeros((1, 1))
    monitor = PUBLISHED_START.watch(Batch(model, plant.horizon, run, 0))
    for event in heard:
        if event["time"] <= time:
            events = Events(run, run + model.event_index(event["event"]), np.array([event["time"]]))
            monitor.step(Observation(event["time"], blank, blank, events))
    extras = monitor.step(Observation(time, blank, blank, NO_EVENTS)).extras
    return {name.removeprefix("estimate."): float(values[0]) for name, values in extras.items()}


def _queues(observer: dict[str, float]) -> list[float]:
    return [value for name, value in observer.items() if name.startswith("queue")]


def _rounded(what: str, published: Sequence[float], ours: Sequence[float]) -> Claim:
    holds = np.allclose(published, ours, rtol=0, atol=0.05)
    return Claim.expected(what, _numbers(published), _numbers(ours), holds=holds, test="equal to one decimal")


def _numbers(values: Sequence[float] | Floats) -> str:
    listed = ", ".join(f"{round(value, 3) + 0.0:g}" for value in values)
    return listed if len(values) == 1 else f"({listed})"


def _draw(trace: pd.DataFrame, unit: str, figure: Figure) -> None:
    (axes,) = multiples(figure, 1)
    queues = [name.removeprefix("true.") for name in trace.filter(like="true.queue")]
    for name, colour in zip(queues, COLOURS, strict=False):
        axes.plot(trace.time, trace[f"true.{name}"], color=colour, linestyle="--", linewidth=1.0)
        axes.plot(trace.time, trace[f"estimate.{name}"], color=colour)
    for event in _heard(trace):
        axes.axvline(event["time"], color=FAINT, linestyle=":", linewidth=0.6)
    axes.set(xlabel="time (s)", ylabel=f"queues ({unit})", xlim=(0, trace.time.max()), ylim=(0, None))
    entries = [
        *((Patch(color=c), name.replace("_", " ")) for name, c in zip(queues, COLOURS, strict=False)),
        (Line2D([], [], color=INK, linestyle="--", linewidth=1.0), "true"),
        (Line2D([], [], color=INK), "estimate"),
        (Line2D([], [], color=FAINT, linestyle=":"), "visible event"),
    ]
    if (waits := trace["observer_mode"] % 1 == 0.5).any():
        across = axes.get_xaxis_transform()
        band = axes.fill_between(trace.time, 0, 1, where=waits, transform=across, color=_WAITING, zorder=0)
        entries.append((band, "waiting"))
    top_legend(figure, entries)
