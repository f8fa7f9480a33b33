from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from attacks import Between, Bias, Pulse, Ramp
from plants import MassSpring, TrainGate
from testbed.detectors import SetMembership
from testbed.detectors.set_membership.estimator import _Estimator
from testbed.detectors.set_membership.relations import Checker, relations
from testbed.engine.contracts.guarantee import NoGuarantee
from testbed.model import Box, Reset
from tests.support import ModelPlant, Scoring, oven, scalar, simulate

pytestmark = pytest.mark.slow

SPRINGS = MassSpring(params="corners", hysteresis=0.001, x0=(2, -2, -2, 2))
COLD_START = replace(oven().transitions[0], reset=Reset(np.diag([1, 0]), [0, 0]))


class Direct(SetMembership):
    """The direct tests alone, so that the estimator cannot keep their promise for them."""

    def watch(self, batch):
        return Scoring(Checker(batch.model, relations(batch.model), batch.size).step)


def stated(plant, attack, horizon, **keys):
    model = plant.model()
    return SetMembership(**keys).guarantee(model, attack.offset(model, horizon))


def run(plant, attack, share, horizon, detector=None, runs=60):
    """The attack, which gives the sign, at a share of its guarantee."""
    key, detector = "slope" if isinstance(attack, Ramp) else "size", detector or Direct()
    least = stated(plant, attack, horizon, correction=detector.correction).magnitude
    attack = replace(attack, **{key: share * getattr(attack, key) * least})
    results = simulate(plant, attack, [detector], runs=runs, horizon=horizon)
    assert results.summary.false_alarm_rate[0] == 0
    return results.runs


def assert_kept(runs):
    assert runs.alarm_due.notna().mean() > 0.5
    assert not runs.guarantee_violated.any()


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.floats(0.6, 1), st.floats(0.01, 0.1))
def test_one_state_has_a_closed_form(a, w):
    """y(1) - a y(0) is within v + a v + w, and the initial box is too wide to do better."""
    model = replace(scalar(a, w, 1, "corners"), initial=Box([-9], [9]))
    found = stated(ModelPlant(model), Pulse(start=1), 5.0)
    assert found.magnitude == pytest.approx(2 * (1 + a + w), rel=1e-4)


def test_the_state_stays_in_its_envelope_from_every_corner():
    bound, share = relations(SPRINGS.model()).norm_bound, 0.0
    for x0 in product([2], *[(-2, 2)] * 3):
        trace = simulate(replace(SPRINGS, x0=x0), runs=8, traces=8, horizon=4.5).traces
        norms = np.linalg.norm(trace.filter(like="true.x").to_numpy() @ bound.L.T, axis=1)
        share = max(share, (norms / bound.bound(trace.time.to_numpy() / 0.15)).max())
    assert 0.8 < share <= 1 + 1e-12


@pytest.mark.parametrize(
    ("plant", "attack"),
    [
        (replace(SPRINGS, noise_kind="corners"), Bias(signal="y1", start=Between(low=0.1, high=2))),
        (replace(SPRINGS, noise_kind="corners"), Bias(signal="y2", size=-1, start=1.5)),
        (replace(SPRINGS, noise_kind="held_corner"), Bias(signal="y1", size=-1, start=0)),
        (replace(SPRINGS, noise_kind="held_corner"), Bias(signal="force", size=-1, start=1)),
        (replace(SPRINGS, noise_kind="corners"), Ramp(signal=("y1", "force"), slope=1, start=0.2)),
        (TrainGate(noise_kind="corners"), Bias(signal="actuators", size=-1, start=1)),
        (TrainGate(noise_kind="held_corner"), Bias(rise=0.3, start=Between(low=0.5, high=2))),
    ],
)
def test_the_direct_tests_keep_the_promise_without_a_false_alarm(plant, attack):
    assert_kept(run(plant, attack, 1.0001, 4.0))


@pytest.mark.parametrize(
    ("correction", "plant", "attack"),
    [
        ("constraints", replace(SPRINGS, noise_kind="corners"), Bias(signal="y2", start=0.3)),
        ("constraints", ModelPlant(oven("corners")), Bias(size=-1, start=0)),
        ("zonotope", ModelPlant(oven("corners"), x0=[18.5, 20]), Bias(start=0)),
    ],
)
def test_the_detector_keeps_the_promise(correction, plant, attack):
    assert_kept(run(plant, attack, 1.0001, 0.5, SetMembership(correction=correction), runs=6))


def test_the_promise_does_not_rest_on_the_sets(monkeypatch):
    monkeypatch.setattr(_Estimator, "step", lambda self, held, y: 0.0)
    assert_kept(run(SPRINGS, Bias(signal="y1", start=0.6), 1.0001, 0.7, SetMembership(), runs=6))


def test_the_trains_guarantee_is_tight():
    runs = run(TrainGate(noise_kind="corners"), Pulse(start=1), 0.99, 1.05, runs=600)
    assert runs.delay.isna().any()


@pytest.mark.parametrize(
    ("plant", "keys", "reason"),
    [
        (SPRINGS, {"correction": "zonotope"}, "after time 0"),
        (MassSpring(intervals=(0.1, 0.2)), {}, "not evenly spaced"),
        (ModelPlant(oven(transitions=[COLD_START])), {}, "resets"),
    ],
)
def test_refusals(plant, keys, reason):
    with pytest.raises(NoGuarantee, match=reason):
        stated(plant, Bias(start=1), 5.0, **keys)
