"""From the magnitudes of single windows to promises: which window after the start, and in which modes.

A window's age is the number of samples from the first falsified one to its last.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from testbed.detectors.parity.diagnoser import design
from testbed.detectors.parity.hypotheses import Hypotheses, Paths, Shape, paths_of
from testbed.engine.contracts import Finding, Guarantee, NoGuarantee, Offset, Promise
from testbed.errors import NotApplicable
from testbed.estimation.state_bounds import reached_by, safe_states
from testbed.jit import Bools, Floats, Ints
from testbed.model import Model
from testbed.model.automaton import names
from testbed.model.cache import per_model
from testbed.model.sampling import periods

_MOST_SHOWN = 16
_TIE = 1e-11
"""Magnitudes within this share of each other are equal. Each holds a far larger allowance for rounding."""
_ASSUMPTIONS = ("disturbances and commands keep the model's ranges, and the state its invariants",)


class _Test(NamedTuple):
    """The window of one age, or with `recurring` each from that age on.

    visits   (paths, modes): the modes that a promise can rule out, which each path is in
    certain  (paths,): the magnitude
    alone    (paths,): the magnitude if no other dynamics fit the samples
    """

    age: int
    recurring: bool
    visits: Bools
    certain: Floats
    alone: Floats

    def within(self, modes: Sequence[int], alone: bool = False) -> float:
        """While the plant stays in these modes; -inf if it cannot."""
        kept = ~np.delete(self.visits, list(modes), axis=1).any(axis=1)
        return float((self.alone if alone else self.certain)[kept].max(initial=-np.inf))


@per_model
def _paths(model: Model, order: int | None, length: int) -> Paths:
    return paths_of(model, design(model, order), length)


@per_model
def guarantee(model: Model, order: int | None, peaks: Floats | None, offset: Offset) -> Guarantee:
    """The magnitude is the highest among the modes that have one. Promises cover switches wherever the same
    magnitude does."""
    tests = list(_tests(model, order, peaks, offset))
    met = [q for q in range(len(model.modes)) if any(t.within([q]) >= 0 for t in tests if not t.recurring)]
    certain, alone = ({q: _least(tests, q, flag) for q in met} for flag in (False, True))
    if not (shown := [q for q in met if certain[q] < np.inf]):
        if min(alone.values(), default=np.inf) < np.inf:
            best = min(alone, key=alone.__getitem__)
            raise NoGuarantee(
                "within the model's ranges, another mode can explain an offset of any size; where none "
                f"does, {_amount(alone[best], offset.unit)} is enough in mode {model.mode_numbers[best]}"
            )
        raise NoGuarantee("no residual is sure to outgrow its threshold under this offset")
    magnitude = max(certain[q] for q in shown)
    if len(shown) < len(met):  # then wait for a mode that shows it, wherever that can be proved
        lasting = [test.within([q]) for test in tests if test.recurring for q in shown]
        magnitude = max([magnitude, *(value for value in lasting if value < np.inf)])
    promises = _promises(model, design(model, order).order, tests, magnitude * (1 + _TIE))
    details = []
    for q in met[:_MOST_SHOWN] if len(met) > 1 else ():
        both = _amount(certain[q], offset.unit), _amount(alone[q], offset.unit)
        other = f", or {both[1]} if no other mode fits" if both[0] != both[1] else ""
        details.append(f"mode {model.mode_numbers[q]}: {both[0]}{other}")
    return Guarantee(magnitude, promises, _worded(promises, model.period), _ASSUMPTIONS, tuple(details))


def _least(tests: Sequence[_Test], mode: int, alone: bool) -> float:
    return min((value for test in tests if (value := test.within([mode], alone)) >= 0), default=np.inf)


def _tests(model: Model, order: int | None, peaks: Floats | None, offset: Offset) -> Iterator[_Test]:
    diagnoser, period = design(model, order), model.period
    rho, uncertain = diagnoser.order, any(p.low < p.high for p in model.parameters)
    first, last = (math.ceil(periods(time, period)) for time in (offset.earliest, offset.latest))
    oldest = max(math.ceil(periods(offset.lasts, period)) - 1, 0)
    ages = set(range(rho + 1))
    if offset.rise:
        risen = math.ceil(periods(min(offset.rise, offset.lasts / 2), period))
        ages |= {max(risen - 1, 0), risen, risen + rho}
    recurring = max(ages)
    if offset.actuators and uncertain:  # later, thresholds depend on states that the attack has moved
        oldest = min(oldest, 1)
    ages = {age for age in ages if age <= oldest}
    steps = diagnoser.steps.possible()
    early = reached_by(model, steps, last + max(ages))
    built: dict[tuple[int, bool], Hypotheses] = {}
    cases = [(age, False) for age in sorted(ages)]
    if recurring <= oldest and not (offset.actuators and uncertain):
        cases.append((recurring, True))
    for age, again in cases:
        lengths = {min(start + age, rho) for start in range(min(first, rho), min(last, rho) + 1)}
        if 0 in lengths:  # the sample at time 0 is not tested
            continue
        parts = []
        for length in sorted(lengths):
            if (length, again) not in built:
                states = reached_by(model, steps, last + oldest + 1) if again else early
                built[length, again] = Hypotheses(
                    model, diagnoser, _paths(model, order, length), states, peaks
                )
            hypotheses = built[length, again]
            found = hypotheses.magnitudes(_shape(model, offset, length, age, again))
            parts.append((_visits(model, hypotheses.paths.modes, age), *found))
        yield _Test(age, again, *map(np.concatenate, zip(*parts, strict=True)))


def _visits(model: Model, modes: Ints, age: int) -> Bools:
    """A promise's modes hold from the last attack-free sample on."""
    visits: Bools = np.eye(len(model.modes))[modes[:, -age - 2 :]].sum(axis=1) > 0
    return visits


def _shape(model: Model, offset: Offset, length: int, age: int, recurring: bool) -> Shape:
    """The profile is piecewise linear in the time from the start to the window's end, so its values at the
    ends of that time's range and at its kinks span it."""
    period, lags = model.period, np.arange(length, -1, -1)
    low, high = age * period, (age + 1) * period
    if offset.earliest == offset.latest:
        low = high = low + float(-periods(offset.earliest, period) % 1) * period
    if recurring:
        high = max(high, offset.lasts)
    elapsed = np.unique(np.clip([low, high, *(offset.rise + lags * period)], low, high))
    profile = offset.profile(np.maximum(elapsed[:, None] - lags * period, 0.0)) * (lags <= age)
    sensors = (profile[..., None] * offset.on_sensors(model)).reshape(len(profile), -1)
    pushed = 0 if recurring else max(length - age + 1, 0)
    return Shape(
        sensors,
        profile[:, :-1, None] * offset.on_actuators(model),
        pushed if offset.actuators else length + 1,
    )


def _promises(model: Model, order: int, tests: Sequence[_Test], magnitude: float) -> tuple[Promise, ...]:
    """One without a condition if there is one. Else groups of modes, each with its earliest test."""
    modes, period = range(len(model.modes)), model.period
    for test in tests:
        if 0 <= test.within(modes) <= magnitude:
            return (Promise(after=test.age * period),)
    found: list[Promise] = []
    for test in tests:
        after = max(test.age - order + 1, 0)
        for mode in modes:
            covered = {number for p in found if p.recurring == test.recurring for number in p.modes or ()}
            if model.mode_numbers[mode] in covered or not 0 <= test.within([mode]) <= magnitude:
                continue
            group = {mode}
            for other in modes:
                group |= {other} if test.within([*group, other]) <= magnitude else set()
            numbers = frozenset(model.mode_numbers[q] for q in group)
            found.append(Promise(None, after * period, (test.age - after) * period, numbers, test.recurring))
    return tuple(p for p in found if p.recurring or replace(p, recurring=True) not in found)


def _worded(promises: Sequence[Promise], period: float) -> str:
    groups: dict[Promise, list[str]] = {}
    for promise in promises:
        listed = groups.setdefault(replace(promise, modes=None), [])
        listed += [f"{{{', '.join(map(str, sorted(promise.modes)))}}}"] if promise.modes else []
    parts = []
    for promise, listed in groups.items():
        delay, modes = promise.after + promise.within, " or ".join(listed)
        when = f"within {delay:g} s of" if delay else "at"
        if promise.recurring:
            span = f"{promise.within + period:g} s"
            parts.append(f"after {span} in the modes {modes}, from {delay:g} s after the start on")
        else:
            condition = f" if the plant stays in the modes {modes}" if modes else ""
            parts.append(f"{when} the first falsified sample{condition}")
    return "; or ".join(parts)


def _amount(magnitude: float, unit: str = "") -> str:
    """Three digits, rounded up."""
    if not 0 < magnitude < np.inf:
        return "0" if magnitude == 0 else "none"
    step = 10.0 ** (math.floor(math.log10(magnitude)) - 2)
    return f"{math.ceil(magnitude / step) * step:.3g} {unit}".strip()


def certain_faults(model: Model, order: int | None, peaks: Floats | None) -> list[Finding]:
    """For a constant fault of either sign on each signal, in each mode. It is empty if nothing is proved."""
    try:
        diagnoser = design(model, order)
        hypotheses = Hypotheses(
            model, diagnoser, _paths(model, order, diagnoser.order), safe_states(model), peaks
        )
    except (NotApplicable, NoGuarantee):
        return []
    rho, modes = diagnoser.order, range(min(len(model.modes), _MOST_SHOWN))
    uncertain, rows = any(p.low < p.high for p in model.parameters), []
    for signal in (*model.sensors, *model.inputs):
        sensed = signal.name in names(model.sensors)
        sensors, actuators = (signal.name,) * sensed, (signal.name,) * (not sensed)
        for sign in (1, -1):
            offset, tests = Offset("size", signal.unit, sign, sensors, actuators, 0.0, 0.0, 0.0, np.inf), []
            for age in range(2 if uncertain and not sensed else rho + 1):
                found = hypotheses.magnitudes(_shape(model, offset, rho, age, False))
                tests.append(_Test(age, False, _visits(model, hypotheses.paths.modes, age), *found))
            pairs = [[_amount(_least(tests, q, alone)) for alone in (False, True)] for q in modes]
            name = f"{signal.name} {'high' if sign > 0 else 'low'} ({signal.unit})".removesuffix(" ()")
            rows.append([name, *(a if a == b else f"{a} [{b}]" for a, b in pairs)])
    statement = (
        f"With the {'adaptive' if peaks is None else 'fixed'} threshold, `parity` is certain to alarm at a "
        f"sudden constant fault above this size within {rho + 1} samples, if the plant is safe and stays in "
        "the mode."
    )
    if any("[" in cell for row in rows for cell in row[1:]):
        statement += " In brackets: the size that is enough where no other mode fits the samples."
    header = ["Fault", *(f"Mode {model.mode_numbers[q]}" for q in modes)]
    return [Finding("Fault signatures", statement, [header, *rows], promises=True)]
