"""Boxes around all that an affine hybrid automaton can do between two samples.

The boxes bound s = D x, for fixed directions D: the axes first, then the rows of sensors, guards and
parameter terms. In these coordinates every guard is a box.

A *location* is a mode and whether a switch has happened. Locations 0 to modes - 1 are the modes after a
switch, and the last is the first mode before any. So states that stay never mix with states that jump.
"""

from typing import NamedTuple

import numpy as np

from testbed.jit import Bools, Floats, Ints, kernel
from testbed.sets.intervals import HUGE, PAD, clear, image, is_empty, join, meet, scaled, shift

_MOST_ROUNDS = 60


class Jumps(NamedTuple):
    """The discrete part of an automaton, along the directions."""

    regions: Floats
    """(modes, 2, directions): where a state that stays in the mode can be."""
    source: Ints
    target: Ints
    guards: Floats
    """(transitions, 2, directions). One without any finite side may be taken at any time."""
    resets: Floats
    """(transitions, 2, directions, directions + 1), as interval matrices."""
    moves: Bools
    """(transitions, directions): what each reset changes."""


@kernel
def interval_fields(flows: Floats, parameters: Floats, noise: Floats) -> Floats:
    """Each mode's dynamics as an interval matrix, for parameters in a box and noise within +-`noise`.
    `flows` is (modes, 1 + parameters, directions, directions + 1)."""
    modes, terms, size, columns = flows.shape
    fields = np.empty((modes, 2, size, columns))
    for q in range(modes):
        for i in range(size):
            for j in range(columns):
                spread = noise[i] if j == size else 0.0
                low, high = flows[q, 0, i, j] - spread, flows[q, 0, i, j] + spread
                magnitude = max(-low, high)
                for p in range(1, terms):
                    a, b = scaled(flows[q, p, i, j], parameters[0, p - 1], parameters[1, p - 1])
                    low, high, magnitude = low + a, high + b, magnitude + abs(a) + abs(b)
                fields[q, 0, i, j], fields[q, 1, i, j] = low - PAD * magnitude, high + PAD * magnitude
    return fields


@kernel
def flow(
    jumps: Jumps, fields: Floats, mode: int, start: Floats, step: float, steps: int
) -> tuple[bool, Floats, Floats, Bools]:
    """Follow the box `start` from `mode` through `steps` sub-steps of continuous time.

    Returns whether an enclosure was found; the tubes (steps, locations, 2, directions), which hold the state
    throughout each sub-step; the boxes (locations, 2, directions) at the end; and the directions that a reset
    may have changed.

    A sub-step's tubes and arrivals are widened until `_follow` maps them into themselves. That proves them,
    by induction over the switches, however many there are. The end is a Taylor step with its remainder.
    Within a sub-step, new arrivals have locations of their own, ahead of the others. Else they would seem
    to be at every guard that earlier ones have reached, and to take its reset without end.
    """
    size, modes, places = start.shape[1], len(fields), 2 * len(fields) + 1
    tubes, boxes = np.empty((steps, modes + 1, 2, size)), np.empty((places, 2, size))
    guess, found = np.empty((2, places, 2, size)), np.empty((2, places, 2, size))
    rates, moved, work = np.zeros((places, 2, size)), np.zeros(size, np.bool_), np.empty((6, 2, size))
    euler, entered = np.empty((modes, 2, size, size + 1)), np.zeros(places, np.bool_)
    for q in range(modes):
        for side in range(2):
            for i in range(size):
                for j in range(size + 1):
                    euler[q, side, i, j] = (i == j) + step * fields[q, side, i, j]
    for place in range(places):
        for box in (boxes[place], guess[0, place], guess[1, place], found[0, place], found[1, place]):
            clear(box)
    join(start, start, boxes[-1])
    entered[-1] = True
    for k in range(steps):
        if not _substep(jumps, fields, euler, mode, step, boxes, entered, guess, found, rates, moved, work):
            return False, tubes, boxes, moved
        join(guess[1, -1], guess[1, -1], tubes[k, -1])
        for q in range(modes):
            join(guess[1, q], guess[1, modes + q], tubes[k, q])
    return True, tubes, boxes[modes:], moved


@kernel
def _substep(
    jumps: Jumps,
    fields: Floats,
    euler: Floats,
    mode: int,
    step: float,
    boxes: Floats,
    entered: Bools,
    guess: Floats,
    found: Floats,
    rates: Floats,
    moved: Bools,
    work: Floats,
) -> bool:
    """Move `boxes` on, and leave the tubes in `guess`. Returns whether they are proved. The boxes of a
    location that has not been `entered` are all empty, and cost nothing."""
    modes, places = len(fields), len(boxes)
    for place in range(places):
        if entered[place]:
            clear(guess[0, place])
            meet(boxes[place], jumps.regions[_mode_at(place, places, mode)], guess[1, place])
    proved, rounds = False, 0
    while not proved:
        _follow(jumps, fields, mode, boxes, entered, guess, step, found, rates, moved, work)
        proved, finite = _widen(guess, found, entered, 0.3 + 0.1 * rounds)
        rounds += 1
        if not finite or rounds > _MOST_ROUNDS:
            return False
    _follow(jumps, fields, mode, boxes, entered, found, step, guess, rates, moved, work)  # narrows them
    for place in range(places):
        if not entered[place]:
            continue
        q, box, tube = _mode_at(place, places, mode), boxes[place], guess[1, place]
        if meet(box, tube, work[0]):
            image(euler[q], work[0], 1.0, box)
            image(fields[q], rates[place], 0.0, work[1])
            shift(box, work[1], step * step / 2, step * step / 2)
        else:
            clear(box)
        if meet(guess[0, place], tube, work[0]):
            shift(work[0], rates[place], 0.0, step)
            join(box, work[0], box)
        meet(box, tube, box)
    for q in range(modes):
        if entered[q]:
            join(boxes[q], boxes[modes + q], boxes[modes + q])
            clear(boxes[q])
            entered[modes + q] = True
    return True


@kernel
def leap(jumps: Jumps, fields: Floats, mode: int, start: Floats) -> tuple[bool, Floats, Floats, Bools]:
    """The same as `flow` for one step of discrete time, after which at most one transition is taken."""
    size, places = start.shape[1], len(fields) + 1
    tubes, boxes = np.empty((1, places, 2, size)), np.empty((places, 2, size))
    moved, work = np.zeros(size, np.bool_), np.empty((3, 2, size))
    for place in range(places):
        clear(tubes[0, place])
        clear(boxes[place])
    join(start, start, tubes[0, -1])
    image(fields[mode], start, 1.0, work[0])
    meet(work[0], jumps.regions[mode], boxes[-1])
    for k in range(len(jumps.source)):
        if jumps.source[k] == mode and meet(work[0], jumps.guards[k], work[1]):
            _reset(jumps.resets[k], jumps.moves[k], work[1], work[2], moved)
            join(boxes[jumps.target[k]], work[2], boxes[jumps.target[k]])
    finite = True
    for i in range(size):
        finite &= work[0, 0, i] > -HUGE and work[0, 1, i] < HUGE
    return finite, tubes, boxes, moved


@kernel
def _mode_at(place: int, places: int, first: int) -> int:
    return first if place == places - 1 else place % (places // 2)


@kernel
def _follow(
    jumps: Jumps,
    fields: Floats,
    mode: int,
    boxes: Floats,
    entered: Bools,
    guess: Floats,
    step: float,
    found: Floats,
    rates: Floats,
    moved: Bools,
    work: Floats,
) -> None:
    """From a `guess` of where states arrive in each location (0) and flow in it (1) within a sub-step, set
    `found` to where they then can. `boxes` are the states at its start."""
    regions, source, target, guards, resets, moves = jumps
    places, size = len(boxes), boxes.shape[2]
    reach, speed, seeds, taken, face, landed = work[0], work[1], work[2], work[3], work[4], work[5]
    clear(reach)
    clear(speed)
    for place in range(places):
        if entered[place]:
            clear(found[0, place])
    for place in range(places):
        if not entered[place]:
            join(speed, rates[place], speed)
            continue
        q, tube = _mode_at(place, places, mode), guess[1, place]
        join(reach, boxes[place], reach)
        join(boxes[place], guess[0, place], seeds)
        if meet(tube, regions[q], tube):
            image(fields[q], tube, 1.0, rates[place])
        else:
            for i in range(size):
                rates[place, 0, i] = rates[place, 1, i] = 0.0
        join(speed, rates[place], speed)
        for k in range(0 if is_empty(seeds) else len(source)):
            if source[k] == q and _taken(fields[q], guards[k], seeds, tube, taken, face, landed):
                _reset(resets[k], moves[k], taken, landed, moved)
                join(found[0, target[k]], landed, found[0, target[k]])
                entered[target[k]] = True
                for i in range(size):
                    if moves[k, i]:
                        reach[0, i], reach[1, i] = (
                            min(reach[0, i], landed[0, i]),
                            max(reach[1, i], landed[1, i]),
                        )
    # However often it switches, a state flows for one sub-step in all from its start or its last reset.
    if not is_empty(reach):
        shift(reach, speed, 0.0, step)
    for place in range(places):
        if not entered[place]:
            continue
        region, tube = regions[_mode_at(place, places, mode)], found[1, place]
        meet(found[0, place], reach, found[0, place])
        join(boxes[place], found[0, place], tube)
        if meet(tube, region, tube):
            shift(tube, rates[place], 0.0, step)
            meet(tube, region, tube)
            meet(tube, reach, tube)


@kernel
def _taken(
    field: Floats, guard: Floats, seeds: Floats, tube: Floats, out: Floats, face: Floats, rate: Floats
) -> bool:
    """Set `out` to the states that take a transition: seeds strictly inside its guard, and the tube where it
    flows in through a face. Returns whether there are any."""
    inside, sides = True, 0
    for i in range(guard.shape[1]):
        inside &= seeds[0, i] < guard[1, i] and seeds[1, i] > guard[0, i]
    clear(out)
    if inside:
        meet(seeds, guard, out)
    for side in range(2):
        for i in range(guard.shape[1]):
            level = guard[side, i]
            sides += abs(level) < np.inf
            if tube[0, i] <= level <= tube[1, i] and meet(tube, guard, face):
                face[0, i] = face[1, i] = level
                image(field, face, 1.0, rate)
                if rate[0, i] <= 0 if side else rate[1, i] >= 0:
                    join(out, face, out)
    if not sides:
        join(out, tube, out)
    return not is_empty(out)


@kernel
def _reset(reset: Floats, moves: Bools, box: Floats, out: Floats, moved: Bools) -> None:
    """What the reset leaves alone is copied, so that a state on a guard stays exactly on it."""
    image(reset, box, 1.0, out)
    for i in range(len(moves)):
        moved[i] |= moves[i]
        if not moves[i]:
            out[0, i], out[1, i] = box[0, i], box[1, i]


@kernel
def _widen(guess: Floats, found: Floats, entered: Bools, overshoot: float) -> tuple[bool, bool]:
    """Move each side of `guess` that `found` passes beyond it. Returns whether none did, and whether all
    bounds are of a usable size."""
    proved = finite = True
    for kind in range(2):
        for place in range(guess.shape[1]):
            old, new = guess[kind, place], found[kind, place]
            if not entered[place] or is_empty(new):
                continue
            factor = 0.0 if is_empty(old) else overshoot
            for i in range(new.shape[1]):
                for side in range(2):
                    finite &= abs(new[side, i]) < HUGE
                    if new[side, i] > old[side, i] if side else new[side, i] < old[side, i]:
                        beyond = factor * (new[side, i] - old[side, i]) if factor else 0.0
                        old[side, i], proved = new[side, i] + beyond, False
    return proved, finite
