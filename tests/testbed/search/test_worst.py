from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import testbed
from attacks import AddedNoise, Between, Bias, Ramp
from plants import MassSpring, TrainGate
from testbed import ConfigError, Promise, Study, worst_missed
from testbed.detectors import Always, Guard
from testbed.engine.script import Scripted, survey
from testbed.model import AffineMap, Box, Mode, Noise, Polyhedron, Signal
from testbed.study.scenario import Scenario
from tests.support import ModelPlant, Scoring, Silent, oven, scalar
from tests.testbed.study.test_guarantees import Limit

pytestmark = pytest.mark.slow


class Uniform(ModelPlant):
    """Measures noise of up to 1. It has no arguments, so that a config can hold it."""

    def __init__(self):
        super().__init__(scalar(v=1, kind="uniform"))


UNIFORM = Uniform()


def search(detectors, plant=UNIFORM, attack=None, generations=30, keys=None, **options):
    """Without the pair of the detection limit, which would do the optimiser's work."""
    keys = {"horizon": 8, "limit": False} | (keys or {})
    study = Study(plant=plant, attack=attack or Bias(start=3), detectors=detectors, **keys)
    return worst_missed(study, generations=generations, workers=1, **options)


@pytest.mark.parametrize("sign", [1, -1])
def test_it_breaks_a_wrong_guarantee_and_not_a_right_one(sign, tmp_path):
    found = search(
        {"right": Limit(), "wrong": Limit(claim=1.99)}, attack=Bias(size=sign, start=3), out=tmp_path
    )
    assert found.broken.tolist() == [False, True] and found.bound.tolist() == [2 * sign, 1.99 * sign]
    assert (sign * found.magnitude).between(1.995, 2).all() and (found.deadline == 3).all()
    right, wrong = (testbed.load(tmp_path).replay(point) for point in (0, 1))
    assert right.matches and wrong.matches and wrong.rows.guarantee_violated[0]
    assert wrong.trace["attack.y"].iloc[-1] == pytest.approx(found.magnitude[1])
    assert (wrong.trace["measured.y"] - wrong.trace["attack.y"]).abs().max() <= 1 + 1e-12


def test_a_claim_takes_the_place_of_the_guarantee():
    assert search([Limit()], claim=1.9).broken[0] and not search([Limit(claim=1)], claim=2).broken[0]


def test_on_the_train_it_comes_close_to_one_step_and_twice_the_noise():
    row = search([Guard()], TrainGate(x0=(38, 1)), Bias(), keys={"horizon": 12}).iloc[0]
    assert 0.32 < row.magnitude <= 0.13 + 2 * 0.1 + 1e-6 and not row.broken


class Filter(testbed.Detector):
    """Scores a weighted sum of the last samples."""

    WEIGHTS = np.array([1.0, -0.5, -0.5, 1.0, 1.0, -1.0])

    def watch(self, batch):
        past = []

        def score(seen):
            past.append(seen.measured[:, 0].copy())
            return sum(w * y for w, y in zip(self.WEIGHTS, past[::-1], strict=False)) * (seen.time == 30)

        return Scoring(score)


def test_it_refines_the_noise_sample_by_sample():
    """The worst noise has the signs of the weights, so m sum(w) - sum|w| = 1."""
    row = search([Filter()], attack=Bias(size=2), generations=60, keys={"horizon": 32}).iloc[0]
    assert 5.95 < row.magnitude <= 6 and np.isnan(row.bound)


@pytest.mark.parametrize(
    ("by", "links", "slope"), [(None, {}, 2 / 8), (4, {}, 2 / 4), (4, {"y": {"delay": 2}}, 1)]
)
def test_deadlines(by, links, slope):
    detector = Limit(promise=Promise(after=99))  # never due, so no guarantee
    row = search([detector], attack=Ramp(slope=1), by=by, keys={"links": links}).iloc[0]
    assert 0.99 * slope < row.magnitude <= slope


def test_a_deadline_that_never_comes_is_no_miss():
    short = {"plant": ModelPlant(oven()), "attack": Bias(), "generations": 4, "keys": {"horizon": 3}}
    assert search([Silent()], by="on", **short).outcome[0] == "not judged"
    assert search([Limit(promise=Promise(event="on"))], **short).outcome[0] == "not judged"
    assert search([Always()], **short).outcome[0] == "no miss"


def test_other_attack_keys_are_searched_too():
    attack = Ramp(slope=1, start=Between(low=0, high=6))
    row = search([Limit(promise=Promise(after=99))], attack=attack).iloc[0]
    assert row.attack_start > 5.95 and 0.97 < row.magnitude <= 2 / (8 - 6)


def test_the_most_harm_before_the_alarm():
    """x' = u + w is unsafe above 1.5. The noise hides x up to 2, and the sample of the alarm counts too."""
    model = replace(
        scalar(v=1, w=0.25, kind="uniform"),
        inputs=[Signal("u")],
        input_range=Box([0], [0]),
        modes=[Mode(1, "", AffineMap([[0]], B=[[1]]), Box.everywhere(1))],
        unsafe=[Polyhedron.at_least([2], 3)],
    )
    attack = Ramp(signal="u", slope=Between(low=0, high=0.5))
    row = search([Limit()], ModelPlant(model), attack, 60, {"horizon": 20}, goal="harm").iloc[0]
    assert 1.3 < row.harm <= (2 + 0.25) + 0.5 + 0.25 - 1.5
    assert row.harm_without_attack == pytest.approx(0.25 - 1.5)


class Learner(testbed.Detector):
    def fit(self, training):
        self.scale = np.nanmax(training.measured)

    def watch(self, batch):
        return Scoring(lambda seen: np.nan_to_num(seen.measured[:, 0]) / self.scale)


def test_a_learned_and_calibrated_detector_replays_and_the_search_is_seeded(tmp_path):
    keys = {"calibrate": 0.5, "calibration_runs": 1000, "links": {"y": {"jitter": 0.5}}}
    found = search([Learner()], keys=keys, out=tmp_path)
    assert found.magnitude[0] == pytest.approx(2 * 0.5 ** (1 / 8), abs=0.03)  # 1 + the median peak
    assert testbed.load(tmp_path).replay().matches and found.equals(search([Learner()], keys=keys))


class Faulty(testbed.Detector):
    def watch(self, batch):
        return Scoring(lambda seen: np.full(batch.size, np.nan))


def test_a_detector_that_fails_misses_nothing():
    row = search([Faulty()], generations=4).iloc[0]
    assert row.outcome == "not judged" and row.failed_runs == row.runs and "NaN" in row.error


def test_drawn_parameters_are_scripted_and_links_are_not():
    scenario = Scenario(MassSpring(params="uniform"), None, {}, {"y1": testbed.Link(loss=0.1)}, 0.2, 0)
    sources = {source.name: source for source in survey(scenario)}
    assert set(sources) == {"plant/params", "sensor noise"} and sources["plant/params"].draws == 1


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.lists(st.integers(0, 2), max_size=4), max_size=4))
def test_each_run_reads_its_script_in_order(calls):
    values = np.linspace(-1, 1, 15).reshape(3, 5, 1)
    stream, drawn = Scripted({"a": values}, 0, "/a", np.zeros(3, dtype=int)), [0, 0, 0]
    for runs in calls:
        for run, value in zip(runs, stream.noise(Noise([2.0]), np.array(runs, dtype=int)), strict=True):
            assert value == 2 * values[run, min(drawn[run], 4)]
            drawn[run] += 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plant": ModelPlant(scalar())}, "noise is unbounded"),
        ({"attack": Bias(rise=2), "key": "rise"}, "cannot be given as"),
        (
            {"plant": ModelPlant(oven()), "attack": AddedNoise(kind="gaussian"), "goal": "harm"},
            "is unbounded",
        ),
        ({"goal": "harm"}, "no unsafe set"),
        ({"goal": "harm", "claim": 1}, "claim: bounds a magnitude"),
        ({"claim": -1}, "claim: is negative"),
        ({"generations": 0}, "generations"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ConfigError, match=message):
        search([Limit()], **options)


@pytest.mark.slow
def test_no_limit_is_given_where_a_quick_sensor_looks_past_the_event():
    links = {"speed": testbed.Link(delay=0.5)}
    setup = {"plant": TrainGate(x0=(44, 1)), "attack": Bias(), "horizon": 3, "links": links}
    study = Study(**setup, detectors=[Silent()])
    found = worst_missed(study, by="sensor_1", generations=2, workers=1).iloc[0]
    assert "slowest" in found.no_limit_reason and np.isnan(found.detection_limit)
