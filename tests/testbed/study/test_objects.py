"""Fitted models and other live objects, in sweeps, workers and replays."""

import functools

import numpy as np
import pytest
from sklearn.ensemble import IsolationForest
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import testbed
from plants import TrainGate
from testbed.detectors import Estimator, Random
from testbed.model.cache import per_model
from tests.support import Scoring

pytestmark = pytest.mark.slow


class Predicting(testbed.SampleDetector):
    def __init__(self, model, gain=1.0):
        self.model, self.gain = model, gain

    def score(self, sample):
        return self.gain * self.model.predict([[1.0]])[0]


class Calling(testbed.SampleDetector):
    def __init__(self, function, weights=None, gain=1.0):
        self.function, self.weights, self.double, self.offset = function, weights, 2 * gain, 0.0

    def score(self, sample):
        return self.double * self.function(self.weights) + self.offset


class Lazy(testbed.Detector):
    def __init__(self, gain=1.0):
        self.gain, self.level = gain, None

    @functools.cached_property
    def twice(self):
        return 2 * self.gain

    def design(self):
        if self.level is None:
            self.level = 10 * self.gain
        return self.level + self.twice

    def watch(self, batch):
        level = self.design()
        return Scoring(lambda seen: np.full(batch.size, level))


def total(weights):
    return weights.sum()


def line(slope):
    return make_pipeline(StandardScaler(), LinearRegression()).fit([[0.0], [1.0]], [0.0, slope])


def run(detector, out=None, workers=1, **keys):
    detectors = {"mine": detector, "other": Random()}
    return testbed.Study(plant=TrainGate(), detectors=detectors, horizon=0.3, runs=2, **keys).run(
        out, workers=workers
    )


def scores(results):
    return results.runs.query("detector == 'mine' and run == 1").score.tolist()


@pytest.mark.parametrize("workers", [1, 2])
def test_a_fitted_model_survives_a_sweep(workers):
    results = run(Predicting(line(3)), workers=workers, sweep={"detectors.mine.gain": [1, 2]})
    assert scores(results) == pytest.approx([3, 6])
    assert results.replay(point=1).matches


@pytest.mark.parametrize(
    ("detector", "key", "values"),
    [
        (Predicting(line(1)), "model", [line(2), line(4)]),
        (Calling(total), "function", [lambda _: 1, lambda _: 2]),
    ],
)
def test_objects_that_print_alike_are_points_of_their_own(detector, key, values):
    results = run(detector, sweep={f"detectors.mine.{key}": values})
    assert scores(results) == pytest.approx([2, 4])
    assert results.summary[f"detectors.mine.{key}"].nunique() == 2


def test_a_key_of_a_fitted_model_is_swept_only_if_it_is_fitted_again():
    with pytest.raises(testbed.ConfigError, match=r"detectors\.mine\.model: is fitted"):
        run(Predicting(LinearRegression().fit([[0]], [0])), sweep={"detectors.mine.model.tol": [1, 2]})
    used = Estimator(model=IsolationForest(n_estimators=2).fit([[0], [1]]))
    results = run(used, training_runs=4, sweep={"detectors.mine.model.n_estimators": [1, 3]})
    assert testbed.load(results.folder).replay(point=1).matches


def test_what_was_set_later_survives_a_sweep_or_is_refused():
    detector = Calling(total, np.ones(1))
    detector.offset = 100.0
    assert scores(run(detector, sweep={"detectors.mine.gain": [1, 2]})) == [102, 104]
    detector.double = 7.0
    assert scores(run(detector, sweep={"detectors.other": [Random()]})) == [107]
    with pytest.raises(testbed.ConfigError, match="'double' has changed since it was made"):
        run(detector, sweep={"detectors.mine.gain": [1, 2]})


def test_a_cache_does_not_survive_a_sweep():
    (detector := Lazy()).design()
    assert scores(run(detector, sweep={"detectors.mine.gain": [1, 2]})) == [12, 24]


def test_arrays_and_named_functions_replay_from_the_folder(tmp_path):
    run(Calling(total, np.array([1.0, 2.0])), tmp_path, sweep={"seed": range(2)})
    replay = testbed.load(tmp_path).replay(point=1)
    assert replay.matches and replay.rows.score[0] == 6


def test_a_folder_says_what_it_lacks(tmp_path):
    tuned = Calling(total, np.ones(1))
    tuned.offset = 1.0
    for k, (detector, lack) in enumerate(
        [
            (Predicting(line(3)), r"detectors\.mine\.model.* a fitted sklearn"),
            (Calling(lambda _: 1), r"detectors\.mine\.function: .*<lambda>"),
            (tuned, r"attribute detectors\.mine\.offset"),
        ]
    ):
        assert run(detector, tmp_path / str(k)).replay().matches
        with pytest.raises(testbed.ConfigError, match=f"cannot be replayed from the folder alone.*{lack}"):
            testbed.load(tmp_path / str(k)).replay()


def test_a_design_is_not_kept_for_a_function_whose_global_has_changed(monkeypatch):
    design, model = per_model(lambda _, function: function()), TrainGate().model()
    assert design(model, level) == 1
    monkeypatch.setitem(LEVELS, "now", 2)
    assert design(model, level) == 2


LEVELS = {"now": 1}


def level():
    return LEVELS["now"]
