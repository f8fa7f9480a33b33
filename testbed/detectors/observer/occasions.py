"""When each event can first happen, and which events a guarantee names."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from testbed.detectors.observer.crossings import arrival_boxes, hull_of, resting_set, step_spread
from testbed.detectors.observer.rounding import padding
from testbed.engine.contracts.guarantee import Guarantee, NoGuarantee, Offset, Promise
from testbed.engine.simulators.discrete import affine_modes
from testbed.jit import Floats
from testbed.model import Box, Model
from testbed.model.cache import per_model
from testbed.model.sampled import Sampled, crossings_of
from testbed.model.sampling import periods
from testbed.sets.programs import CANCELLED

NEARLY = 1.01
"""An earlier deadline is worth a magnitude that is larger by this factor."""
INVARIANTS = "the state keeps the model's invariants"
_LONGEST_SEARCH = 5_000
_LONGEST_ATTACK = 1_000_000


class Need(NamedTuple):
    """For an event at each attacked sample: the magnitude that makes an alarm certain at once, and by the
    next sample."""

    at_once: Floats
    by_next: Floats


def premises(model: Model, offset: Offset) -> tuple[str, ...]:
    """What the bound on the error of a step assumes."""
    if not (isinstance(model, Sampled) and model.conditional):
        return ()
    if offset.actuators:
        raise NoGuarantee(
            "an offset on an actuator can take the plant out of the ranges that bound the effect of its "
            "uncertain parameters and of switches between samples"
        )
    return (INVARIANTS, "the commands keep the model's range")


def attacked_samples(model: Model, offset: Offset) -> int:
    """The most samples for which the attack can be active."""
    if (samples := math.floor(periods(offset.lasts, model.period)) + 1) > _LONGEST_ATTACK:
        raise NoGuarantee(f"the attack can last for more than {_LONGEST_ATTACK:,} samples")
    return samples


@per_model
def first_samples(model: Model) -> dict[str, float]:
    """For each event, a sample before which it cannot happen under any commands and noise; inf if never.

    One box per mode holds the states that can be in it at a sample. Boxes are kept as their supports along
    and against the axes, so a hull is a maximum and an intersection a minimum.
    """
    n, A, between = len(model.states), affine_modes(model).A, crossings_of(model)
    axes, pad = np.vstack([np.eye(n), -np.eye(n)]), padding(model).states

    def supports(box: Box | None) -> Floats:
        return np.full(2 * n, -np.inf) if box is None else box.support(axes)

    def highest(directions: Floats, box: Floats) -> Floats:
        weights = np.maximum(np.hstack([directions, -directions]), 0.0)
        return np.sum(weights * np.where(weights > 0, box, 0.0), axis=1)

    def padded(box: Floats) -> Floats:
        return box + np.maximum(np.tile(pad, 2), CANCELLED * np.where(np.isfinite(box), np.abs(box), 0.0))

    def empty(box: Floats) -> bool:
        return bool(np.any(padded(box)[:n] < -box[n:]))

    spreads = [step_spread(model, q).support(axes) for q in range(len(A))]
    resting = [supports(hull_of(resting_set(model, number))) for number in model.mode_numbers]
    arriving = [supports(box) for box in arrival_boxes(model)]
    boxes = {model.mode_index(number): supports(model.initial) for number in model.initial_modes}
    found: dict[str, float] = {}
    for sample in range(1, _LONGEST_SEARCH):
        moved = {q: highest(axes @ A[q], box) + spreads[q] for q, box in boxes.items()}
        entries = [(q, np.minimum(box, resting[q])) for q, box in moved.items()]
        for transition, landing in zip(model.transitions, arriving, strict=True):
            guard, reset = transition.guard, transition.reset
            box = moved.get(source := model.mode_index(transition.source))
            if between is not None and box is not None:  # the guard may be met at any time in the step
                box = boxes[source] + between.strides[source].support(axes)
            if box is None or (guard is not None and np.any(highest(-guard.H, padded(box)) < -guard.h)):
                continue
            box = box if reset is None else highest(axes @ reset.A, box) + axes @ reset.c
            if not empty(box := np.minimum(box, landing) if between is None else landing):
                found.setdefault(transition.event, sample - (between is not None))
                entries.append((model.mode_index(transition.target), box))
        before, boxes = boxes, {}
        for q, box in entries:
            if not empty(box):
                boxes[q] = np.maximum(boxes.get(q, box), box)
        if len(found) == len(model.events) or all(q in before and all(boxes[q] <= before[q]) for q in boxes):
            return {event: found.get(event, math.inf) for event in model.events}
    return {event: found.get(event, _LONGEST_SEARCH - (between is not None)) for event in model.events}


def at_events(model: Model, offset: Offset, needs: Mapping[str, Need]) -> Guarantee:
    """The guarantee for the first event that cannot come before the attack and needs a finite magnitude.
    Failing one, it is for the events in the second half of the attack. Each event is then promised from
    the time on at which that magnitude is enough for it."""
    period, first = model.period, first_samples(model) if needs else {}
    latest, end = periods(offset.latest, period), periods(offset.latest + offset.lasts, period)
    events = sorted((e for e in needs if first[e] <= end), key=first.__getitem__)
    if not events:
        raise NoGuarantee("no observable event can happen while the attack lasts")
    onward = {e: np.maximum.accumulate(needs[e].by_next[::-1])[::-1] for e in events}
    certain, late, details = [], [], []
    for event, magnitudes in onward.items():
        lead = math.floor(int(first[event]) - latest)
        if lead >= 0 and np.isfinite(magnitude := magnitudes[min(lead, len(magnitudes) - 1)]):
            certain.append(magnitude)
            details.append(
                f"{event} cannot happen before {first[event] * period:g} s, "
                f"and needs {amount(magnitude, offset.unit)}."
            )
        elif np.isfinite(halfway := magnitudes[(len(magnitudes) - 1) // 2]):
            late.append(magnitudes[np.argmax(magnitudes <= NEARLY * halfway)])
    if not certain and not late:
        raise NoGuarantee("no event is certain to expose an offset on these sensors")
    magnitude = float(certain[0] if certain else max(late)) * (1 + 1e-9)
    promises = []
    words: dict[tuple[bool, str], list[str]] = {}
    for event, magnitudes in onward.items():
        if magnitudes[-1] <= magnitude:
            k = int(np.argmax(magnitudes <= magnitude))
            waits = bool(np.any(needs[event].at_once[k:] > magnitude))
            promises.append(Promise(event, k * period, waits * period))
            always = k == 0 or k <= int(first[event]) - latest
            proviso = "" if always else f" if it comes {k * period:g} s or more after the start"
            words.setdefault((waits, proviso), []).append(event)
    by = ", or ".join(
        f"{'one sample after' if waits else 'at'} the event {' or '.join(named)}{proviso}"
        for (waits, proviso), named in words.items()
    )
    return Guarantee(magnitude, tuple(promises), by, premises(model, offset) or (INVARIANTS,), tuple(details))


def amount(magnitude: float, unit: str) -> str:
    """Three digits, rounded up."""
    if not 0 < magnitude < math.inf:
        return f"0 {unit}".strip() if magnitude <= 0 else "no bound"
    step = 10.0 ** (math.floor(math.log10(magnitude)) - 2)
    return f"{math.ceil(magnitude / step - 1e-5) * step:.3g} {unit}".strip()
