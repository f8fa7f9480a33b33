"""From a plant's description to its model and its control law. Each error names its key."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from testbed import ConfigError
from testbed.model import (
    AffineFlow,
    AffineMap,
    Box,
    Expression,
    Flow,
    Mode,
    Model,
    Noise,
    NonlinearFlow,
    NonlinearMap,
    NonlinearReset,
    Parameter,
    Polyhedron,
    Reset,
    Signal,
    Transition,
)
from testbed.toolkit import Floats, below, unknown, validated

from . import values
from .control import read_control
from .notation import ONE, Form, Scope, Value, expression
from .values import affine, coefficients, each, entries, label, matrix

MOST_MODES, MOST_PARAMETERS, MOST_TRANSITIONS, MOST_ENTRIES = 500, 500, 2_000, 5_000_000
_FLOW_KEYS = ("A", "B", "c", "dynamics")


class Translation:
    """Reads the keys of an `AffinePlant` into its `model`, and its control `law` if it has one."""

    def __init__(self, keys: Mapping[str, Any]) -> None:
        self._keys, self._scope = keys, Scope()
        self._read_signals()
        with below("parameters"):
            self._read_parameters()
        modes = self._read_modes()
        self._numbers = {mode.name: mode.number for mode in modes}
        with below("control"):
            signals = (list(self._inputs), list(self._sensors))
            given = keys["control"]
            self.law = None if given is None else read_control(given, self._scope, *signals, keys["period"])
        with below("mode"):
            first = modes[0].number if keys["mode"] is None else self._number(keys["mode"])
        with below("safe"):
            safe = values.conditions(keys["safe"], self._scope, self._x)
        C, modes = self._read_sensors(modes)
        self.model = Model(
            period=keys["period"],
            states=_signals(self._states),
            sensors=_signals(self._sensors),
            inputs=_signals(self._inputs),
            input_range=self._input_range(),
            C=C,
            parameters=[Parameter(name, *ends) for name, ends in self._scope.uncertain.items()],
            modes=modes,
            transitions=self._read_transitions(),
            initial=self._initial(next(mode for mode in modes if mode.number == first)),
            initial_modes=[first],
            process_noise=self._noise("process_noise", self._x, "state"),
            sensor_noise=self._noise("noise", list(self._sensors), "sensor"),
            unsafe=list(map(self._beyond, safe)),
        )
        self._check_noise_kind()
        used = [name for name in keys["parameters"] or {} if name in self._scope.used]
        for name in keys["parameters"] or {}:
            if name not in used:  # else a mistyped override or sweep would change nothing, silently
                problem = f"nothing uses it, so remove it or mend it: {unknown('parameter', name, used)}"
                raise ConfigError(f"parameters.{name}", problem)

    def _read_signals(self) -> None:
        with below("states"):
            self._states = values.declared(self._keys["states"])
            if not self._states:
                raise ConfigError("", "should name at least one state")
        self._x = list(self._states)
        with below("inputs"):
            self._inputs = values.declared(self._keys["inputs"], "range")
            for name in self._inputs:
                if name in self._states:
                    raise ConfigError(name, "is also the name of a state")
        with below("sensors"):
            if self._keys["sensors"] is None and self._keys["C"] is not None:
                raise ConfigError("", "should name the rows of C")
            self._sensors = values.declared(
                self._x if self._keys["sensors"] is None else self._keys["sensors"], "reads"
            )
            if not self._sensors:
                raise ConfigError("", "should name at least one sensor")

    def _read_parameters(self) -> None:
        given, scope = self._keys["parameters"] or {}, self._scope
        _check_count(given, MOST_PARAMETERS)
        for name, node in given.items():
            with below(name):
                values.check_name(name)
                if name in self._states or name in self._inputs:
                    raise ConfigError("", "is also the name of a signal")
                low, high = values.interval(node, scope)
            if low == high:
                scope.known[name] = low
            else:
                scope.uncertain[name] = (low, high)

    def _read_modes(self) -> list[Mode]:
        given = self._keys["modes"] or {}
        with below("modes"):
            _check_count(given, MOST_MODES)
        n, parts = len(self._x), max(len(given), 1) * (1 + len(self._scope.uncertain))
        if (
            size := n * (parts * (n + len(self._inputs)) + n * len(self._keys["transitions"] or ()))
        ) > MOST_ENTRIES:
            problem = f"its matrices would have {size:,} entries, more than the limit of {MOST_ENTRIES:,}"
            raise ConfigError("", problem)
        shared = self._parts({key: self._keys[key] for key in _FLOW_KEYS})
        with below("invariant"):
            usual = values.bounds(self._keys["invariant"], self._scope, self._x)
        if not given:
            return [Mode(1, "only", self._flow(shared), usual)]
        numbered = all(str(name).isdecimal() and len(str(name)) < 5 for name in given)
        modes = []
        for position, (name, node) in enumerate(given.items(), 1):
            with below(f"modes.{name}"):
                own = entries(node, (*_FLOW_KEYS, "invariant", "sensors"))
                flow = self._flow(shared | self._parts(own))
                with below("invariant"):
                    invariant = values.bounds(
                        own.get("invariant", self._keys["invariant"]), self._scope, self._x
                    )
                modes.append(Mode(int(name) if numbered else position, label(name), flow, invariant))
        return modes

    def _parts(self, node: Mapping[str, Any]) -> dict[str, Any]:
        """By key, such as A or dynamics.x, what it adds to each state's equation."""
        x, u, scope = self._x, list(self._inputs), self._scope

        def entry(value: Any) -> Form:
            return scope.form(value, exact=False)

        parts: dict[str, Any] = {}
        for key, columns, kind in (("A", x, "state"), ("B", u, "input")):
            if node.get(key) is not None:
                with below(key):
                    rows = matrix(node[key], (x, "state"), (columns, kind), entry)
                parts[key] = [
                    {(p, s): v for s, form in zip(columns, row, strict=True) for (p, _), v in form.items()}
                    for row in rows
                ]
        if node.get("c") is not None:
            with below("c"):
                parts["c"] = each(node["c"], x, "state", entry)
        with below("dynamics"):
            for name, text in entries(node.get("dynamics"), x, kind="state").items():
                with below(name):
                    parts[f"dynamics.{name}"] = scope.value(text, [*x, *u], exact=False)
        return parts

    def _flow(self, parts: dict[str, Any]) -> Flow:
        x, n = self._x, len(self._x)
        matrices = [parts[key] for key in "ABc" if key in parts]
        if not matrices:
            for name in x:
                if f"dynamics.{name}" not in parts:
                    raise ConfigError("dynamics", f"needs an equation for {name}. Or give the matrix A")
            forms = [parts[f"dynamics.{name}"] for name in x]
        elif len(matrices) < len(parts):
            raise ConfigError("dynamics", "give either equations or the matrices A, B and c, not both")
        elif "A" not in parts or (self._inputs and "B" not in parts):
            raise ConfigError("B" if "A" in parts else "A", "needs a value")
        else:
            forms = [{term: v for rows in matrices for term, v in rows[i].items()} for i in range(n)]
        continuous = self._keys["time"] == "continuous"
        if affine(forms) is None:
            return (NonlinearFlow if continuous else NonlinearMap)(map(expression, forms))
        kind: Any = AffineFlow if continuous else AffineMap

        def split(parameter: str) -> tuple[Floats, Floats, Floats]:
            rows = coefficients(forms, [*x, *self._inputs], parameter)
            return rows[:, :n], rows[:, n:-1], rows[:, -1]

        present = {p for form in forms for p, _ in form}
        return kind(*split(""), terms={p: kind(*split(p)) for p in self._scope.uncertain if p in present})

    def _read_transitions(self) -> list[Transition]:
        with below("transitions"):
            _check_count(given := self._keys["transitions"] or [], MOST_TRANSITIONS)
        transitions = []
        observable: dict[str, bool] = {}
        for position, node in enumerate(given):
            with below(f"transitions.{position}"):
                transitions.append(new := self._transition(node))
                if observable.setdefault(new.event, new.observable) != new.observable:
                    raise ConfigError("observable", f"differs from an earlier '{new.event}'")
        return transitions

    def _transition(self, node: Any) -> Transition:
        keys = ("from", "to", "guard", "event", "observable", "reset", "after")
        given, x = entries(node, keys, needed=keys[:2]), self._x
        with below("from"):
            source = self._number(given["from"])
        with below("to"):
            target = self._number(given["to"])
        with below("guard"):
            faces = values.conditions(given.get("guard"), self._scope, x)
            if not faces and "after" not in given:
                raise ConfigError("", "needs a condition. Or give `after`, the seconds until the switch")
            guard = values.shape(faces, x) if faces else None
        with below("after"):
            after = self._scope.number(given["after"]) if "after" in given else None
        with below("event"):
            event = label(given.get("event", f"{given['from']}_to_{given['to']}"))
        new: dict[str, Value] = {name: {("", name): 1.0} for name in x}
        with below("reset"):
            for name, text in (jumps := entries(given.get("reset"), x, kind="state")).items():
                with below(name):
                    new[name] = self._scope.value(text, x)
        reset: Reset | None = None
        if (forms := affine(list(new.values()))) is None:
            reset = NonlinearReset(map(expression, new.values()))
        elif jumps:
            rows = coefficients(forms, x)
            reset = Reset(rows[:, :-1], rows[:, -1])
        seen = validated("observable", given.get("observable", True), bool)
        if after is None:
            return Transition(source, target, event, guard, seen, reset)
        return Transition(source, target, event, None, seen, reset, after=after, provided=guard)

    def _beyond(self, face: Value) -> Polyhedron:
        """Where one of the conditions of `safe` is broken."""
        if isinstance(face, Expression):
            return values.shape([Expression("*", -1.0, face)], self._x)
        flat = values.shape([face], self._x)
        return Polyhedron.at_least(flat.H[0], flat.h[0])

    def _number(self, name: Any) -> int:
        if label(name) not in self._numbers:
            raise ConfigError("", unknown("mode", name, self._numbers))
        return self._numbers[label(name)]

    def _read_sensors(self, modes: list[Mode]) -> tuple[Floats, list[Mode]]:
        """The matrix C if there is one. Else it is empty, and the modes come back with their readings."""
        own: list[dict[str, Value]] = []
        for mode, node in (self._keys["modes"] or {"only": None}).items():
            own.append({})
            with below(f"modes.{mode}.sensors"):
                for name, text in entries((node or {}).get("sensors"), self._sensors, kind="sensor").items():
                    with below(name):
                        if isinstance(text, Mapping):
                            text = entries(text, ["reads"], needed=["reads"])["reads"]
                        own[-1][name] = self._scope.value(text, self._x)
        usual = self._usual_readings([name for name in self._sensors if all(name in each for each in own)])
        readings = [[(usual | each)[name] for name in self._sensors] for each in own]
        forms = affine(readings[0])
        if forms and not any(ONE in form for form in forms) and all(each == forms for each in readings):
            return coefficients(forms, self._x)[:, :-1], modes
        pairs = zip(modes, readings, strict=True)
        return np.zeros((0, 0)), [
            replace(mode, readings=tuple(map(expression, each))) for mode, each in pairs
        ]

    def _usual_readings(self, replaced: list[str]) -> dict[str, Value]:
        """What the sensors read unless a mode says otherwise, as every mode does for those in `replaced`."""
        x, scope, C = self._x, self._scope, self._keys["C"]
        found: dict[str, Value] = {}
        if C is not None:
            with below("C"):
                if any("reads" in keys for keys in self._sensors.values()):
                    raise ConfigError("", "give either C or what each sensor reads, not both")
                rows = matrix(C, (list(self._sensors), "sensor"), (x, "state"), scope.number)
            for name, row in zip(self._sensors, rows, strict=True):
                found[name] = {("", state): weight for state, weight in zip(x, row, strict=True) if weight}
            return found
        for name, keys in self._sensors.items():
            with below(f"sensors.{name}"):
                if "reads" not in keys and (name not in x or f"*{name}" in keys["unit"].replace(" ", "")):
                    if name in replaced:
                        continue
                    problem = "" if name in x else f"{unknown('state', name, x)} "
                    raise ConfigError("", f"{problem}Say what it measures, as in {{reads: 2*{x[0]}}}")
                with below("reads"):
                    found[name] = scope.value(keys.get("reads", name), x)
                if "reads" not in keys:
                    self._sensors[name] = self._states[name] | {k: v for k, v in keys.items() if v}
        return found

    def _input_range(self) -> Box:
        default = 0.0 if self.law is None else [-np.inf, np.inf]
        ends = []
        for name, keys in self._inputs.items():
            with below(f"inputs.{name}.range"):
                ends.append(values.interval(keys.get("range", default), self._scope, bounded=False))
        return values.box(ends)

    def _initial(self, mode: Mode) -> Box:
        with below("x0"):
            ends = each(self._keys["x0"], self._x, "state", lambda node: values.interval(node, self._scope))
            inside = zip(self._x, ends, mode.invariant.lower, mode.invariant.upper, strict=True)
            for name, (low, high), least, most in inside:
                if low < least or high > most:
                    raise ConfigError(
                        name,
                        f"starts at {low if low < least else high:g}, outside the invariant of mode "
                        f"'{mode.name}', which is {least:g} to {most:g}. Change it, or choose another `mode`",
                    )
        return values.box(ends)

    def _noise(self, key: str, names: list[str], kind: str) -> Noise:
        with below(key):
            bound = each(self._keys[key], names, kind, self._scope.number)
            if (given := self._keys[f"{key}_covariance"]) is None:
                return Noise(bound, self._keys["noise_kind"])
        with below(f"{key}_covariance"):
            if any(bound):
                raise ConfigError("", f"give either this or the bound `{key}`, not both. Set `{key}` to 0")
            white = kind == "state" and self._keys["time"] == "continuous"
            noise = Noise.gaussian(values.covariance(given, names, kind, self._scope), density=white)
        if self._keys["noise_kind"] == "none":
            noise.kind = "none"
        return noise

    def _check_noise_kind(self) -> None:
        """Else a sweep over it would change nothing, silently."""
        kind, noises = self._keys["noise_kind"], (self.model.sensor_noise, self.model.process_noise)
        if {noise.kind for noise in noises if noise.bound.any()} == {"gaussian"} and "gaussian" not in kind:
            raise ConfigError(
                "noise_kind", f"'{kind}' is for bounded noise, and a covariance makes it Gaussian"
            )


def _signals(declared: Mapping[str, Mapping[str, Any]]) -> list[Signal]:
    return [Signal(name, keys["unit"], keys["description"]) for name, keys in declared.items()]


def _check_count(items: Any, most: int) -> None:
    if len(items) > most:
        raise ConfigError("", f"{len(items):,} are more than the limit of {most:,}")
