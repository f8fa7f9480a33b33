"""The unsafe set, as limits on what the plots show."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.jit import Bools, Floats
from testbed.model.expressions import OPERANDS
from testbed.views import text
from testbed.views.figures.run import ranges
from testbed.views.figures.run.chart import Entry, Level, Pen, Plot, Shade
from testbed.views.figures.run.curves import spans
from testbed.views.figures.run.record import Run
from testbed.views.figures.style import ATTACK, tint

_LIMIT, _UNSAFE = Pen(ATTACK, 0.7, (5, 2), layer=1.5), tint(ATTACK, 0.11)
_FUNCTIONS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "^": "power"}
_FUNCTIONS |= {"min": "minimum", "max": "maximum"}
_REACH = 10
"""Times the span of the safe values, from which a curve is cut off."""
_BINDS = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 3}


@dataclass(frozen=True)
class Zone:
    """The `values` of a state, or of an expression, are unsafe between `low` and `high`, at the samples where
    the region's other conditions hold and so it `applies`."""

    name: str
    values: Floats
    low: float
    high: float
    applies: Bools

    @property
    def entered(self) -> Bools:
        return self.applies & (self.low < self.values) & (self.values < self.high)

    @property
    def edges(self) -> list[float]:
        return [edge for edge in (self.low, self.high) if np.isfinite(edge)]


def zones(run: Run) -> Iterator[Zone]:
    """Of a region such as "too fast near the gate", the speed is limited and the place says when."""
    for region in run.setup.get("unsafe", []):
        between: dict[str, tuple[Floats, float, float]] = {}
        for name, values, low, high in (_face(run, face) for face in region):
            _, least, most = between.get(name, (values, -np.inf, np.inf))
            between[name] = values, max(low, least), min(high, most)
        holds = {name: (low <= x) & (x <= high) for name, (x, low, high) in between.items()}
        open_ended = [name for name, (_, *ends) in between.items() if np.isinf(ends).any()]
        for name in open_ended or between:
            others = [np.ones(len(run.time), bool), *(holds[other] for other in holds if other != name)]
            if (zone := Zone(name, *between[name], np.all(others, axis=0))).edges:
                yield zone


def _face(run: Run, face: dict[str, Any]) -> tuple[str, Floats, float, float]:
    with np.errstate(all="ignore"):
        if "steps" in face:
            return _curved(run, face["steps"])
        weights, level = face["weights"], face["level"]
        lead = next(iter(weights.values()), 1.0)
        factor = lead if len(weights) == 1 else math.copysign(1.0, lead)
        terms = {name: weight / factor for name, weight in weights.items()}
        values = sum((w * run.column(f"true.{name}") for name, w in terms.items()), 0 * run.time)
    signed = (f"{'-+'[w > 0]} {f'{text.number(abs(w))} ' * (abs(w) != 1)}{x}" for x, w in terms.items())
    low, high = (-np.inf, level / factor) if factor > 0 else (level / factor, np.inf)
    return " ".join(signed).removeprefix("+ "), values, low, high


def _curved(run: Run, steps: list[Any]) -> tuple[str, Floats, float, float]:
    """`g <= 4` in a plant's `safe` is stored as the face -1 * (g - 4), and shown as it was written."""
    above, level = steps[0] == -1 and steps[-1] == ["*"] and _whole(steps[1:-1]), 0.0
    steps = steps[1:-1] if above else steps
    if steps[-1] in (["-"], ["+"]) and not isinstance(steps[-2], str | list):
        steps, level = steps[:-2], steps[-2] if steps[-1] == ["-"] else -steps[-2]
    name, values = _evaluated(run, steps)
    return (name, values, level, np.inf) if above else (name, values, -np.inf, level)


def _whole(steps: list[Any]) -> bool:
    """Whether they are one expression by themselves."""
    depth = np.cumsum([1 - OPERANDS[step[0]] if isinstance(step, list) else 1 for step in steps])
    return bool(depth.min() == depth[-1] == 1)


def _evaluated(run: Run, steps: list[Any]) -> tuple[str, Floats]:
    """An expression in postfix order, in writing and at each sample."""
    stack: list[tuple[str, int, Floats]] = []  # with how tightly its last operation binds
    for step in steps:
        if isinstance(step, str):
            stack.append((step, 4, run.column(f"true.{step}")))
        elif not isinstance(step, list):
            stack.append((text.number(step), 4 if step >= 0 else 2, np.full(len(run.time), float(step))))
        else:
            count = OPERANDS[head := str(step[0])]
            words, binds, values = zip(*stack[-count:], strict=True)
            written, own = f"{head}({', '.join(words)})", _BINDS.get(head, 4)
            if head in _BINDS:
                left = f"({words[0]})" if binds[0] < own + (head == "^") else words[0]
                right = f"({words[1]})" if binds[1] < own + (head in "-/") else words[1]
                written = f"{left} {head} {right}" if own == 1 else f"{left}{head}{right}"
            stack[-count:] = [(written, own, getattr(np, _FUNCTIONS.get(head, head))(*values))]
    return stack[0][0], stack[0][2]


def fit_to_limits(plot: Plot, run: Run, own: list[Zone], states: dict[str, Floats]) -> Plot:
    """Add the zones of the `states` that the plot shows, and keep its axes near their safe values. A level of
    the plant's that lies on a limit gives it its name."""
    alike: dict[tuple[float, float, bytes], list[Zone]] = {}
    for zone in own:
        alike.setdefault((zone.low, zone.high, zone.applies.tobytes()), []).append(zone)
    limits: list[Level] = []
    for same in alike.values():
        zone, names = same[0], list(dict.fromkeys(zone.name for zone in same))
        whose = f" of {', '.join(names)}" * (len(names) < len(states))
        for y in zone.edges:
            named = [level for level in plot.levels if abs(level.y - y) <= 1e-9 * abs(y)]
            plot.levels = [level for level in plot.levels if level not in named]
            limits.append(Level((named[0].label if named else "safety limit") + whose, y, _LIMIT))
        during = np.array([[-np.inf, np.inf]]) if zone.applies.all() else spans(run.time, zone.applies)
        plot.shades.append(Shade("", during, _UNSAFE, (zone.low, zone.high), in_values=True))
    plot.levels += dict.fromkeys(limits)
    if any(len(shade.spans) for shade in plot.shades):
        some = any(len({zone.name for zone in same}) < len(states) for same in alike.values())
        plot.key.append(Entry("unsafe" + " for those named" * some, fill=_UNSAFE))
    levels = [level.y for level in plot.levels]
    safe = ~np.any([zone.entered for zone in own], axis=0) & (run.time <= run.calm)
    safe[0] = True
    core = ranges.hull([levels, *(values[safe] for values in states.values())])
    low, high = ranges.near(core, ranges.hull([levels, *(y for _, y in plot.series())]), _REACH)
    room = 0.2 * (high - low)  # for the labels
    low, high = ranges.padded(low, high, 0.07)
    return ranges.limit(plot, (min(low, min(levels) - room), max(high, max(levels) + room)))
