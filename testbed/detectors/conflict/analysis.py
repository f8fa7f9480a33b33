"""Theorem 1's numbers for each guard, beside the offsets that are certain to be caught."""

from collections.abc import Iterator

import numpy as np

from testbed.detectors.conflict.guarantee import detectable
from testbed.detectors.conflict.reach import Reach, design
from testbed.detectors.conflict.theorem import Programs, guarded_state, programs
from testbed.detectors.deadlines import amount
from testbed.engine.contracts import Finding, NoGuarantee, Offset
from testbed.estimation.filter_model import filter_model
from testbed.estimation.steady import Theta, steady_gains
from testbed.model import Model, Transition


def theorem_lines(model: Model, offset: Offset, reach: Reach, delta: int | None) -> Iterator[str]:
    """For the guards on a state that the attacked sensors show."""
    shown = filter_model(model).readout @ offset.on_sensors(model)
    for transition in model.transitions:
        if (i := guarded_state(model, transition)) is not None and shown[i]:
            unit = model.states[i].unit
            versions = (
                f"{label}: z* {amount(p.z, unit)}, d* {amount(p.d, unit)}, offset {amount(p.bound, unit)}"
                for label, p in _versions(model, transition, i, reach, delta).items()
            )
            yield f"Theorem 1 at {transition.event}, which is not a guarantee. {'. '.join(versions)}."


def findings(model: Model, theta: Theta, reach: Reach, delta: int | None) -> Iterator[Finding]:
    printed = [["event", "Theorem 1", "z*", "d*", "offset", "with d* of (21)"]]
    sound = [["event", "sensor", "positive", "negative"]]
    for transition in model.transitions:
        if (i := guarded_state(model, transition)) is None:
            continue
        for label, p in _versions(model, transition, i, reach, delta).items():
            values = (amount(value, model.states[i].unit) for value in (p.z, p.d, p.bound, p.dual_bound))
            printed.append([transition.event, label, *values])
    if len(printed) > 1:
        yield Finding(
            "Guarantees", "The conflict paper's Theorem 1, whose values are not guarantees:", printed
        )
    settled = steady_gains(model, "certified").decay.shape[1] * model.period
    for sensor in model.sensors:
        offsets = (
            Offset("size", sensor.unit, s, (sensor.name,), (), 0.0, 0.0, 0.0, settled) for s in (1, -1)
        )
        try:
            up, down = (detectable(model, offset, theta, reach, delta) for offset in offsets)
        except NoGuarantee:
            return
        for event in up:
            if np.isfinite(sizes := [side[event].by_next[-1] for side in (up, down)]).any():
                sound.append([event, sensor.name, *(amount(size, sensor.unit) for size in sizes)])
    if len(sound) > 1:
        statement = "Once the filter has settled, conflict B or C is certain at an event for a bias above:"
        yield Finding("Guarantees", statement, sound)


def _versions(
    model: Model, transition: Transition, state: int, reach: Reach, delta: int | None
) -> dict[str, Programs]:
    """With the paper's theta and its ball, and with the certified theta and the detector's reach set."""
    steps = int(design(model, reach, delta).delta[model.mode_index(transition.source)])
    nominal, certified = (
        float(steady_gains(model, theta).theta[:, state].max()) for theta in ("nominal", "certified")
    )
    return {
        f"As printed (theta {nominal:.3g}, delta {steps})": programs(
            model, transition, nominal, steps, "ball"
        ),
        f"Certified theta, {reach} reach set": programs(model, transition, certified, steps, reach),
    }
