from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import LocalOutlierFactor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import testbed
from attacks import Bias
from plants import PowerGrid, TrainGate
from testbed import Observation, Training
from testbed.detectors import Estimator, Pca, Var
from testbed.engine.contracts.events import NO_EVENTS
from testbed.model import Noise, Signal
from tests.support import ModelPlant, batch_of, scalar, simulate

pytestmark = pytest.mark.slow


def training(values, **changes):
    n = values.shape[1]
    sensors = [Signal(f"y{i}") for i in range(n)]
    shape = {"C": np.ones((n, 1)), "sensor_noise": Noise(np.zeros(n)), "resolution": np.zeros(n), "D": []}
    model = replace(scalar(), sensors=sensors, **shape | changes)
    part = Training(
        model, np.arange(len(values), dtype=float), values[None], np.zeros((1, len(values), 0)), NO_EVENTS, 0
    )
    return replace(part, validation=part)


def verdicts(detector, data, values):
    monitor = detector.fit(data).watch(batch_of(data.model))
    return monitor, [monitor.step(Observation(0.0, row[None], np.zeros((1, 0)), NO_EVENTS)) for row in values]


def process(seed, samples=400, n=4):
    rng = np.random.default_rng(seed)
    A, mix, y = rng.normal(size=(n, n)), rng.normal(size=(n, n)) + 2 * np.eye(n), [np.zeros(n)]
    A *= 0.8 / abs(np.linalg.eigvals(A)).max()
    for _ in range(samples):
        y.append(A @ y[-1] + mix @ rng.normal(size=n))
    return np.array(y) * 10.0 ** np.arange(n) + 5


@given(st.integers(0, 999), st.integers(1, 3))
def test_t2_and_q_are_scikit_learns(seed, components):
    y = process(seed)
    scaler = StandardScaler().fit(y[:-5])
    pca, z = PCA(components).fit(scaler.transform(y[:-5])), scaler.transform(y[-5:])
    _, found = verdicts(Pca(components=components), training(y[:-5]), y[-5:])
    t2, q = (
        (pca.transform(z) ** 2 / pca.explained_variance_).sum(axis=1),
        ((z - pca.inverse_transform(pca.transform(z))) ** 2).sum(axis=1),
    )
    assert [v.extras["t2"][0] for v in found] == pytest.approx(t2, rel=1e-4)
    assert [v.extras["q"][0] for v in found] == pytest.approx(q, rel=1e-4)


@given(st.integers(0, 999), st.sets(st.integers(0, 7), max_size=3))
def test_var_is_least_squares_on_whatever_is_there(seed, lost):
    y = process(seed)
    rows, there = np.hstack([y[:-1], y[1:]]), np.array([k not in lost for k in range(8)])
    past, now = there & (np.arange(8) < 4), there & (np.arange(8) >= 4)
    errors = rows[:, now] - LinearRegression().fit(rows[:, past], rows[:, now]).predict(rows[:, past])
    expected = errors[-1] @ np.linalg.solve(np.atleast_2d(np.cov(errors.T)), errors[-1]) / now.sum()
    _, found = verdicts(Var(window=1), training(y), np.where(there, rows[-1], np.nan).reshape(2, 4))
    assert found[1].score[0] == pytest.approx(expected, rel=1e-3)


def test_alpha_is_the_share_of_held_out_samples_above_the_threshold():
    y = process(1, samples=999)
    monitor, found = verdicts(Var(alpha=0.05), training(y), y)
    assert sum(v.score[0] > monitor.threshold for v in found) == 50


@pytest.mark.parametrize("detector", [Pca(alpha=0), Var(alpha=0)])
def test_coarser_sensors_and_constant_signals(detector):
    y = process(2)
    y[:, 1] = 2 * y[:, 0] + 1e-7 * y[:, 1]  # a relation that rounding hides
    y[:, 2] = 3.0

    def alarms(values, **changes):
        monitor, found = verdicts(detector, training(y, **changes), values)
        return np.mean([v.score[0] > monitor.threshold for v in found]), monitor.diagnoses[
            found[-1].diagnosis[0]
        ]

    assert alarms(y.round(1), resolution=[0.1] * 4)[0] < 0.005
    assert alarms(y + np.array([0, 0, 5, 0]), resolution=[0.1] * 4) == (pytest.approx(1, abs=0.01), "y2")
    assert alarms(y + np.array([0, 0, 1e-3, 0])) == (pytest.approx(1, abs=0.01), "y2")
    if isinstance(detector, Var):
        assert alarms(y.round(1))[0] > 0.9


class LikePyod:
    def fit(self, X):
        self.decision_scores_ = self.decision_function(X)

    def decision_function(self, X):
        return abs(X).max(axis=1)


@pytest.mark.parametrize(
    "model",
    [
        LikePyod(),
        make_pipeline(StandardScaler(), LocalOutlierFactor(novelty=True)),
        IsolationForest(n_estimators=10),
    ],
)
def test_outliers_score_high_in_either_convention(model):
    detectors = [Estimator(model=model, window=2, alpha=0.01)]
    one, two = (
        simulate(ModelPlant(scalar()), Bias(size=9, start=3), detectors, runs=50, horizon=4, batch=b)
        for b in (50, 25)
    )
    assert one.runs.score.min() > one.attack_free.score.median()
    assert one.summary.false_alarm_rate[0] < 0.3
    assert one.runs.equals(two.runs)


def test_an_estimator_is_stored_by_its_parameters(tmp_path):
    forest = Estimator(model=IsolationForest(n_estimators=3))
    testbed.Study(plant=TrainGate(), detectors=[forest], runs=1, horizon=1).run(tmp_path, workers=1)
    results = testbed.load(tmp_path)
    assert results.config["detectors"]["estimator"]["model"]["_target_"] == "sklearn.ensemble.IsolationForest"
    assert results.replay().matches
    with pytest.raises(testbed.ConfigError, match="novelty=True"):
        Estimator(model=LocalOutlierFactor())


@pytest.mark.parametrize("links", [{}, {"sensors": {"loss": 0.3}, "angle_1": {"period": 0.03}}])
def test_in_a_study_they_find_a_bias_and_name_its_sensor(links):
    attack = Bias(signal="frequency_2", size=2, start=0.5)
    results = simulate(
        PowerGrid(), attack, [Pca(), Var()], links=links, runs=60, horizon=0.7, training_runs=60
    )
    assert results.summary.detection_rate.tolist() == [1, 1]
    assert (results.runs.query("detector == 'var'").diagnosis == "frequency_2").mean() > 0.9
    # A new run holds the largest of 18 + 1 peaks once in 19 times, on average over trainings.
    assert (results.summary.false_alarm_rate < stats.beta(1, 18).ppf(0.999) + 0.1).all()


class Ranking:
    """Like PyOD's ECOD, it ranks a row among the training rows and those that come with it."""

    def fit(self, X):
        self.decision_scores_ = abs(X).max(axis=1)

    def decision_function(self, X):
        return stats.rankdata([*self.decision_scores_, *abs(X).max(axis=1)])[-len(X) :]


class Centring(LikePyod):
    def decision_function(self, X):
        return abs(X - X.mean(axis=0)).max(axis=1)


class Neighbouring(LikePyod):
    def decision_function(self, X):
        return np.sort(abs(X[:, None, 0] - X[:, 0]))[:, 20]


class Squeezing(LikePyod):
    def decision_function(self, X):
        return abs(X).squeeze().max(axis=1)


class Dithering(LikePyod):
    def decision_function(self, X):
        self.calls = getattr(self, "calls", 0) + 1
        return abs(X).max(axis=1) + 0.01 * self.calls


def test_a_model_that_looks_at_other_rows_gets_one_at_a_time():
    y = process(3, samples=60)
    with pytest.warns(UserWarning, match="Ranking's score for a row depends on the rows beside it"):
        fitted = Estimator(model=Ranking()).fit(data := training(y))
    seen = Observation(0.0, y[:9] + 1e-3, np.zeros((9, 0)), NO_EVENTS)
    z = abs(StandardScaler().fit(y).transform([*y, *seen.measured])).max(axis=1)
    expected = [1 + (z[: len(y)] < own).sum() for own in z[len(y) :]]
    assert fitted._monitor(9).step(seen).score.tolist() == expected
    _, (alone,) = verdicts(Estimator(model=Squeezing()), data, seen.measured[:1])
    assert alone.score[0] == pytest.approx(z[len(y)])
    for model, message in (
        (Centring(), "Centring.* beside it"),
        (Neighbouring(), "beside it"),
        (Dithering(), "Dithering.* call to call"),
    ):
        with pytest.raises(testbed.ConfigError, match=message):
            Estimator(model=model).fit(data)
