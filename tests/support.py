"""Small plants and short cuts that many tests share."""

import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import testbed
from testbed.engine.contracts.batch import Batch
from testbed.model import AffineMap, Box, Mode, Model, Noise, Polyhedron, Signal, Transition


class Silent(testbed.Detector):
    """Never alarms; for tests that look at the plant alone."""

    def watch(self, batch):
        return Scoring(lambda seen: np.zeros(batch.size))


class Scoring(testbed.Monitor):
    def __init__(self, score):
        self._score = score

    def step(self, seen):
        return testbed.Verdict(self._score(seen))


class ModelPlant(testbed.Plant):
    """Simulates a discrete-time affine model from `x0`, or from the middle of its initial box."""

    def __init__(self, model, x0=None, mode=None):
        self._model, self._x0, self._mode = model, x0, mode

    def model(self):
        return self._model

    def simulation(self, batch):
        x0 = self._model.initial.center if self._x0 is None else self._x0
        return testbed.DiscreteSimulation(batch, x0, self._mode or self._model.initial_modes[0])


def oven(kind="cut_gaussian", **changes):
    """A heater and the air that it warms, switched by a thermostat. Unlike the train it has two dynamics,
    a cycle of modes, invariants that end at their guards, and a state without a sensor."""
    A = [[0.95, 0.04], [0.0, 0.7]]
    model = Model(
        period=1.0,
        states=[Signal("air", "K"), Signal("heater", "K")],
        sensors=[Signal("air", "K")],
        C=[[1.0, 0.0]],
        modes=[
            Mode(1, "heating", AffineMap(A, c=[0, 12.0]), Box([10, -1], [22, 41])),
            Mode(2, "cooling", AffineMap([[0.96, 0.04], [0.0, 0.6]]), Box([18, -1], [30, 41])),
        ],
        transitions=[
            Transition(1, 2, "off", Polyhedron.at_least([1, 0], 22)),
            Transition(2, 1, "on", Polyhedron.at_most([1, 0], 18)),
        ],
        initial=Box.around([19.0, 20.0], [0.5, 2.0]),
        initial_modes=[1],
        process_noise=Noise([0.02, 0.1], kind),
        sensor_noise=Noise([0.1], kind),
        unsafe=[Polyhedron.at_least([1, 0], 26)],
    )
    return replace(model, **changes)


def scalar(a=0.0, w=0.0, v=3.0, kind="gaussian", x0=0.0):
    """x' = a x + w, y = x + v. The defaults measure unit white noise."""
    return Model(
        period=1.0,
        states=[Signal("x")],
        sensors=[Signal("y")],
        C=[[1.0]],
        modes=[Mode(1, "only", AffineMap([[a]]), Box.everywhere(1))],
        initial=Box.around([x0]),
        initial_modes=[1],
        process_noise=Noise([w], kind),
        sensor_noise=Noise([v], kind),
    )


def simulate(plant, attack=None, detectors=None, **options):
    """Run a study in this process, and without its detection limits unless `limit` asks for them."""
    batch, options = options.pop("batch", None), {"limit": False} | options
    detectors = [Silent()] if detectors is None else detectors
    return testbed.Study(plant=plant, attack=attack, detectors=detectors, **options).run(
        workers=1, batch=batch
    )


DAWDLER = """
import os, time
import testbed

class Dawdler(testbed.SampleDetector):
    def start(self, model):
        time.sleep(float(os.environ.get("DAWDLE", 0)))

    def score(self, sample):
        import pace
        return pace.GAIN * sample.measured[0]
"""
"""A user's module, which takes its time where DAWDLE is set, and imports another of theirs."""


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


def assert_same_rows(one, other):
    assert one.complete and other.complete
    for table in ("runs", "attack_free", "traces", "events", "summary"):
        pd.testing.assert_frame_equal(getattr(one, table), getattr(other, table), check_exact=True)
    if "curves" in one.manifest:
        for table in ("records", "attack_free_records"):
            pd.testing.assert_frame_equal(one.read(table), other.read(table), check_exact=True)


def public(name):
    """The path of a public data file, which is kept outside the project."""
    if "TESTBED_PUBLIC_DATA" not in os.environ:
        pytest.skip("TESTBED_PUBLIC_DATA is not set")
    return Path(os.environ["TESTBED_PUBLIC_DATA"], name)


def batch_of(model, runs=1, horizon=100.0, seed=0):
    return Batch(model, horizon, np.arange(runs), seed)


def counter():
    """A plant whose measurement is the time in seconds."""
    return ModelPlant(replace(scalar(v=0), modes=[Mode(1, "", AffineMap([[1]], c=[1]), Box.everywhere(1))]))
