"""What a study asks of its plant: a loop, its rows, data to learn from, and a description."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from testbed.config import label, plain
from testbed.engine.contracts import Batch, Detector, Events, Monitor, Observation, Panel, Training, Verdict
from testbed.engine.loop import Loop, LoopSetup
from testbed.engine.random import Stream, Streams
from testbed.errors import below
from testbed.jit import Ints
from testbed.model import Model, Polyhedron, Region
from testbed.study.curves.records import record_rows
from testbed.study.rows import run_rows
from testbed.study.storage.manifest import Setup


@dataclass(frozen=True)
class Scenario(LoopSetup):
    """For a simulated plant. Data of another source has a subclass."""

    simulates_training: ClassVar[bool] = True

    def loop(self, runs: range | Ints, traced: int = 0, streams: Streams = Stream) -> Loop:
        return Loop(self, runs, traced, streams)

    def rows(self, loop: Loop) -> pa.Table:
        """Those of the table `runs`, once this scenario's `loop` has run."""
        return run_rows(loop)

    def records(self, loop: Loop) -> pa.Table:
        """Those of the tables of records, if the `loop` has kept any."""
        return record_rows(loop)

    def training(self, runs: int) -> Training:
        recorder = _Recorder()
        quiet = replace(self, attack=None, detectors={"": recorder}, purpose="training", stop_at_harm=False)
        loop = quiet.loop(range(runs)).run()
        seen = recorder.seen
        time = np.array([sample.time for sample in seen])
        over = time > loop.status.last_sample[:, None]
        measured, command = (
            np.stack([getattr(s, key) for s in seen], axis=1) for key in ("measured", "command")
        )
        measured[over] = command[over] = np.nan
        events = Events.joined([s.events.where(~over[s.events.run, k]) for k, s in enumerate(seen)])
        for array in (time, measured, command):
            array.setflags(write=False)
        return Training(recorder.model, time, measured, command, events, self.seed)

    def ready(self) -> dict[str, Detector]:
        """The detectors, each with its design in it if that is costly."""
        found = dict(self.detectors)
        for name in (name for name, detector in self.detectors.items() if detector._costly):
            batch = replace(self, attack=None, detectors={}, guarantees={}).loop(range(1)).remote
            with below(f"detectors.{name}"):
                found[name] = found[name]._ready(batch)
        return found

    def setup(self) -> Setup:
        loop = self.loop(range(1))
        model, cost = loop.model, loop.cost
        tracked = cost.tracked if cost else []
        return {
            "plant": str(getattr(self.plant, "name", None) or label(type(self.plant))),
            "period": model.period,
            "horizon": self.horizon,
            "stop_at_harm": self.stop_at_harm,
            "states": [asdict(signal) for signal in model.states],
            "sensors": [asdict(signal) for signal in model.sensors],
            "inputs": [asdict(signal) for signal in model.inputs],
            "disturbances": [asdict(signal) for signal in model.disturbances],
            "modes": [{"number": mode.number, "name": mode.name} for mode in model.modes],
            "panels": [
                plain(asdict(panel)) for panel in _with_references(self.plant.panels(), tracked, model)
            ],
            "unsafe": [_faces(region, model) for region in model.unsafe],
            "remarks": [*self.plant.remarks(), *(cost.remarks if cost else ())],
            "draws": bool(model.parameters) or bool((model.initial.upper > model.initial.lower).any()),
            "weighted": bool(cost and cost.weighted),
            "tracked": tracked,
            "relying": [
                name
                for name, detector in self.detectors.items()
                if type(detector).relies_on is not Detector.relies_on and detector.relies_on(model)
            ],
            "thresholds": {name: float(tally.monitor.threshold) for name, tally in loop.tallies.items()},
            "warnings": [],
        }


def _faces(region: Polyhedron, model: Model) -> list[dict[str, Any]]:
    if isinstance(region, Region):
        return [{"steps": plain(face.steps)} for face in region.faces]
    return [
        {"weights": {x.name: w for x, w in zip(model.states, row, strict=True) if w}, "level": level}
        for row, level in zip(region.H.tolist(), region.h.tolist(), strict=True)
    ]


def _with_references(panels: Sequence[Panel], tracked: list[str], model: Model) -> list[Panel]:
    """Each beside its sensor's readings, or else in a plot of its own."""
    found = list(panels)
    for sensor in (sensor for sensor in model.sensors if sensor.name in tracked):
        measured, wanted = f"measured.{sensor.name}", f"reference.{sensor.name}"
        if not any(measured in panel.columns and panel.x == "time" for panel in found):
            found.append(Panel(f"{sensor.name} ({sensor.unit})" if sensor.unit else sensor.name, [measured]))
        found = [
            replace(p, columns=[*p.columns, wanted]) if measured in p.columns and p.x == "time" else p
            for p in found
        ]
    return found


class _Recorder(Detector, Monitor):
    in_order = True

    def watch(self, batch: Batch) -> Monitor:
        self.model = batch.model
        self.seen: list[Observation] = []
        self._verdict = Verdict(np.zeros(batch.size))
        return self

    def step(self, seen: Observation) -> Verdict:
        self.seen.append(seen)
        return self._verdict
