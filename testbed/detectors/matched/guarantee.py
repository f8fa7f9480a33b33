"""The smallest offset that one of the bank's tests is certain to find.

Without the offset a test's sum is within its limit, so an offset that moves it by twice the limit is found.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from testbed.detectors.deadlines import INVARIANTS, amount
from testbed.detectors.matched.bank import Bank, Limits, as_history, pushed, response
from testbed.detectors.matched.design import MOST_PHASES, lengths, relies_on
from testbed.detectors.matched.system import Shape, System
from testbed.detectors.matched.weights import LADDER, Proposer
from testbed.engine.contracts import Guarantee, NoGuarantee, Offset, Promise
from testbed.jit import Floats
from testbed.model import Model
from testbed.model.sampling import Sampling, periods

_NEAR_BEST = 1.01
"""An earlier deadline is worth a magnitude that is larger by this factor."""
_TIGHT = 1.03
_WORTH_A_CONDITION = 1.25
"""A promise for some modes only must be better by this factor."""
_LONGEST = 32
"""The latest deadline, in windows."""
_LARGEST = 1e5
"""In units of the noise. A test that needs more rests on a bound that the model does not give."""
_ASSUMED = {"invariants": INVARIANTS, "ranges": "the commands and disturbances keep the model's ranges"}


def guarantee(
    model: Model, design: Callable[[int], Bank], offset: Offset, window: int, within: float | None
) -> Guarantee:
    """`design` gives the bank for so many samples."""
    first, last, longest = _timing(model.sampling, offset, window)
    if within is not None:
        longest = min(longest, *(_steps(model.sampling, k, within) for k in _phases(first, last)))
    bank = design(last + longest + 1)
    system = bank.system
    shape = Shape(tuple(offset.on_sensors(model)), tuple(offset.on_actuators(model)), offset.rise)
    made = [length for length in lengths(system, window) if length <= longest]
    waits = sorted({*made, longest, *([] if system.enclosure.exact else LADDER[longest > LADDER].tolist())})
    conditions = [frozenset[int](), *dict.fromkeys(test.modes for test in bank.tests if test.modes)]
    needed = _needed(bank, shape, offset, first, last, waits, conditions)
    by_then = np.minimum.accumulate(needed, axis=2).max(axis=1)
    by_then[by_then > _LARGEST * _natural(system, shape)] = np.inf

    stated = []
    for modes, magnitudes in zip(conditions, by_then, strict=True):
        if np.isfinite(magnitudes[-1]):
            k = int(np.argmax(magnitudes <= _NEAR_BEST * magnitudes[-1]))
            stated.append(_within(system, offset, float(magnitudes[k]), waits[k], modes))
    if not stated:
        raise NoGuarantee("no test of the bank is certain to find an offset on these signals")
    best = min(stated, key=lambda g: g.magnitude * (_WORTH_A_CONDITION if g.promises[0].modes else 1.0))
    others = [
        g for g in stated if g is not best and (g.magnitude < best.magnitude or not g.promises[0].modes)
    ]

    # Between the lengths that tests are made for, the bank can be short of the limit of detection.
    between = system.enclosure.exact and longest not in made
    if between and by_then[0, -1] * _NEAR_BEST < by_then[0, -2] < np.inf:
        k = int(np.argmax(by_then[0] <= _NEAR_BEST * by_then[0, -2]))
        start = first + int(needed[0].min(axis=1).argmax())
        ratio, later = (
            by_then[0, i] / _limit(model, system, shape, start, waits[i], window) for i in (k, -1)
        )
        if later > _TIGHT * max(ratio, 1.0):
            best, others = _within(system, offset, float(by_then[0, k]), waits[k], frozenset()), [best]
    details = [
        f"Above {amount(other.magnitude, offset.unit)}, an alarm is certain {other.by}." for other in others
    ]
    return replace(
        best, details=tuple(details), assumptions=tuple(_ASSUMED[name] for name in relies_on(model))
    )


def _timing(sampling: Sampling, offset: Offset, window: int) -> tuple[int, int, int]:
    """The first attacked sample at the earliest and the latest, and how many more a deadline may wait."""
    first, last = (_from(sampling, time) for time in (offset.earliest, offset.latest))
    lasts = min(offset.lasts, (_LONGEST + 1) * window * sampling.time(MOST_PHASES))
    if offset.earliest == offset.latest:
        count = _from(sampling, offset.earliest + lasts) - first
    else:
        spread = offset.latest - offset.earliest
        if lasts > spread:  # the later starts should reach the deadline too
            lasts = max(lasts - spread, lasts / 2)
        count = min(_steps(sampling, k, lasts) for k in _phases(first, last))
    return first, last, min(max(count - 1, 0), _LONGEST * window)


def _phases(first: int, last: int) -> range:
    """Enough of these samples to have each phase."""
    return range(first, min(last + 1, first + MOST_PHASES))


def _steps(sampling: Sampling, sample: int, seconds: float) -> int:
    return sampling.count(sampling.time(sample) + sampling.span(seconds)) - 1 - sample


def _from(sampling: Sampling, time: float) -> int:
    """The first sample at or after this time."""
    if sampling.regular:
        return math.ceil(periods(time, sampling.shortest))
    count = sampling.count(time)
    return count - (sampling.time(count - 1) >= time - sampling.slack(time))


def _needed(
    bank: Bank,
    shape: Shape,
    offset: Offset,
    first: int,
    last: int,
    waits: Sequence[int],
    conditions: Sequence[frozenset[int]],
) -> Floats:
    """(conditions, starts, waits): the magnitude at which a test fails just so many samples after a start."""
    system, count, ages = bank.system, waits[-1] + 1, np.array(waits)
    gains, growth = {}, {}
    for start in range(first, min(last + 1, first + system.phases)):
        leads = _leads(system, offset, start, count)
        added = np.concatenate([response(system, [shape], start, count, lead) for lead in leads], axis=2)
        moved = np.array([bank.sums.of(added, wait) for wait in waits])
        gain = np.maximum(moved.min(axis=2), np.where(bank.one_sided, 0.0, -moved.max(axis=2)))
        # An offset on an actuator also drives the state, and with it the uncertain terms.
        history, peaks = as_history(system, pushed(system, shape, start, count, leads))
        gains[start % system.phases] = gain - [bank.terms.of(history, wait) for wait in waits]
        growth[start % system.phases] = peaks[ages]
    usable = np.array(
        [
            [
                [not test.modes or (test.modes == modes and wait >= test.length) for test in bank.tests]
                for wait in waits
            ]
            for modes in conditions
        ]
    ) & ~(bank.one_sided & any(shape.inputs))

    needed = np.full((len(conditions), last - first + 1, len(waits)), np.inf)
    pairs = np.flatnonzero(bank.paired)
    limits, terms = Limits(bank), as_history(system, system.terms(last + count))
    for end in np.unique(np.arange(first, last + 1)[:, None] + ages).tolist():
        room = 2 * limits.in_advance(end, *terms)
        for k in np.flatnonzero((first <= end - ages) & (end - ages <= last)).tolist():
            start = end - waits[k]
            gain = gains[start % system.phases][k] - limits.tail @ growth[start % system.phases][k]
            ratios = np.divide(room, gain, out=np.full(len(room), np.inf), where=gain > 1e-100)
            ratios[pairs] = ratios[pairs + 1] = np.maximum(ratios[pairs], ratios[pairs + 1])
            needed[:, start - first, k] = np.where(usable[:, k], ratios, np.inf).min(axis=1, initial=np.inf)
    return needed


def _leads(system: System, offset: Offset, start: int, count: int) -> list[float]:
    """The seconds from the attack's start to the sample `start`, at which a test's response is extreme."""
    time = system.sampling.time
    if offset.earliest == offset.latest:
        return [max(time(start) - offset.earliest, 0.0)]
    most = time(start + system.phases) - time(start + system.phases - 1)
    bends = offset.rise - system.elapsed(start, count)
    return [0.0, most, *bends[(bends > 0) & (bends < most)].tolist()]


def _natural(system: System, shape: Shape) -> float:
    """The magnitude that shows as one unit of a sensor or a state within a sample."""
    shown = [*np.array(shape.sensors) / system.sensor_unit, *(system.B @ np.array(shape.inputs)).ravel()]
    return 1 / (max(np.abs(shown)) * shape.profile(system.elapsed(0, 2))[1] or np.inf)


def _limit(model: Model, system: System, shape: Shape, start: int, wait: int, window: int) -> float:
    propose = Proposer(system, max(window, start), np.arange(len(model.sensors)), [1] * len(model.sensors))
    proposal = propose(shape, start, wait, system.terms(start + wait + 1))
    return np.inf if proposal is None else max(proposal.magnitude, 1e-300)


def _within(system: System, offset: Offset, magnitude: float, wait: int, modes: frozenset[int]) -> Guarantee:
    time = system.sampling.time
    starts = _phases(*(_from(system.sampling, start) for start in (offset.earliest, offset.latest)))
    within = float(system.sampling.tidy(max(time(start + wait) - time(start) for start in starts)))
    by = f"within {within:g} s of the first attacked sample" if wait else "at the first attacked sample"
    if modes:
        by += f", if the mode stays {' or '.join(map(str, sorted(modes)))} from the sample before the start"
    return Guarantee(magnitude, (Promise(within=within, modes=modes or None),), by)
