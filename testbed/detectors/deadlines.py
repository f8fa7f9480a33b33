"""The deadline of a guarantee: a number of samples after the start, or the events that it names."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from testbed.engine.contracts import Guarantee, NoGuarantee, Offset, Promise
from testbed.estimation.discretisation import Sampled
from testbed.estimation.state_bounds import earliest_samples
from testbed.jit import Floats
from testbed.model import Model
from testbed.model.sampling import periods

NEAR_BEST = 1.01
"""An earlier deadline is worth a magnitude that is larger by this factor."""
INVARIANTS = "the state keeps the model's invariants"
_LONGEST_ATTACK = 1_000_000


class Detectable(NamedTuple):
    """For an event at each attacked sample: the magnitude that makes an alarm certain at once, and by the
    next sample."""

    at_once: Floats
    by_next: Floats


def step_assumptions(model: Model, offset: Offset) -> tuple[str, ...]:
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


def within_samples(
    model: Model, magnitude: float, wait: int, assumptions: tuple[str, ...], *details: str
) -> Guarantee:
    """The guarantee of an alarm at most `wait` samples after the first attacked one."""
    within = wait * model.period
    by = f"within {within:g} s of the first attacked sample" if wait else "at the first attacked sample"
    return Guarantee(magnitude, (Promise(within=within),), by, assumptions, details)


def at_events(model: Model, offset: Offset, detectable: Mapping[str, Detectable]) -> Guarantee:
    """The guarantee for the first event that cannot come before the attack and needs a finite magnitude.
    Failing one, it is for the events in the second half of the attack. Each event is then promised from
    the time on at which that magnitude is enough for it."""
    period, first = model.period, earliest_samples(model) if detectable else {}
    latest, end = periods(offset.latest, period), periods(offset.latest + offset.lasts, period)
    events = sorted((e for e in detectable if first[e] <= end), key=first.__getitem__)
    if not events:
        raise NoGuarantee("no observable event can happen while the attack lasts")
    onward = {e: np.maximum.accumulate(detectable[e].by_next[::-1])[::-1] for e in events}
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
            late.append(magnitudes[np.argmax(magnitudes <= NEAR_BEST * halfway)])
    if not certain and not late:
        raise NoGuarantee("no event is certain to expose an offset on these sensors")
    magnitude = float(certain[0] if certain else max(late)) * (1 + 1e-9)
    promises = []
    words: dict[tuple[bool, str], list[str]] = {}
    for event, magnitudes in onward.items():
        if magnitudes[-1] <= magnitude:
            k = int(np.argmax(magnitudes <= magnitude))
            waits = bool(np.any(detectable[event].at_once[k:] > magnitude))
            promises.append(Promise(event, k * period, waits * period))
            always = k == 0 or k <= int(first[event]) - latest
            proviso = "" if always else f" if it comes {k * period:g} s or more after the start"
            words.setdefault((waits, proviso), []).append(event)
    by = ", or ".join(
        f"{'one sample after' if waits else 'at'} the event {' or '.join(named)}{proviso}"
        for (waits, proviso), named in words.items()
    )
    return Guarantee(
        magnitude, tuple(promises), by, step_assumptions(model, offset) or (INVARIANTS,), tuple(details)
    )


def amount(magnitude: float, unit: str) -> str:
    """Three digits, rounded up."""
    if not 0 < magnitude < math.inf:
        return f"0 {unit}".strip() if magnitude <= 0 else "no bound"
    step = 10.0 ** (math.floor(math.log10(magnitude)) - 2)
    return f"{math.ceil(magnitude / step - 1e-5) * step:.3g} {unit}".strip()
