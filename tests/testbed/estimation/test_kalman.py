import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

import testbed
from plants import TrainGate
from testbed import ConfigError, Events, Observation
from testbed.estimation import HybridKalmanFilter, KalmanFilter, SteadyStateFilter
from tests.support import oven


@given(st.integers(0, 2**32), st.booleans())
def test_the_steps_are_the_textbooks_in_any_units(seed, per_run):
    rng, runs = np.random.default_rng(seed), 3
    unit, read = 10 ** rng.uniform(-9, 9, 3), 10 ** rng.uniform(-9, 9, 2)
    squared, given_ = np.outer(unit, unit), slice(None) if per_run else 0
    x, P, R = rng.normal(size=(runs, 3)), np.tile(np.eye(3), (runs, 1, 1)), rng.uniform(0.1, 1, 2)
    ours = KalmanFilter(x * unit, P[given_] * squared)
    for _ in range(4):
        A, root, C, offset = (
            np.broadcast_to(rng.normal(size=(runs, *shape))[given_], (runs, *shape))
            for shape in ((3, 3), (3, 3), (2, 3), (3,))
        )
        Q, y = root @ root.mT, np.where(rng.random((runs, 2)) < 0.7, rng.normal(size=(runs, 2)), np.nan)
        ours.predict(A[given_] * unit[:, None] / unit, Q[given_] * squared, offset[given_] * unit)
        z = ours.update(y * read, C[given_] * read[:, None] / unit, R * read**2)
        for r, there in enumerate(~np.isnan(y)):
            prior, spread, H = A[r] @ x[r] + offset[r], A[r] @ P[r] @ A[r].T + Q[r], C[r, there]
            e, S = y[r, there] - H @ prior, H @ spread @ H.T + np.diag(R[there])
            K = spread @ H.T @ np.linalg.inv(S)
            x[r], P[r] = prior + K @ e, spread - K @ S @ K.T
            assert z[r, there] == pytest.approx(np.linalg.solve(np.linalg.cholesky(S), e))
        assert np.array_equal(np.isnan(z), np.isnan(y))
        assert ours.x / unit == pytest.approx(x) and ours.P / squared == pytest.approx(P)


def test_the_covariance_settles_at_the_riccati_solution():
    A, C, Q = np.array([[1, 0.1], [0, 0.95]]), np.array([[1.0, 0]]), np.diag([0.01, 0.04])
    kalman = KalmanFilter(np.zeros((1, 2)), np.eye(2))
    for _ in range(200):
        kalman.update([[0.0]], C, [0.5])
        kalman.predict(A, Q)
    np.testing.assert_allclose(kalman.P[0], solve_discrete_are(A.T, C.T, Q, [[0.5]]), rtol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: KalmanFilter([0, 0], np.eye(2)), "x: should have the shape .runs, states."),
        (lambda k: k.predict(np.eye(3), np.eye(2)), r"A: should have the shape \(2, 2\) or \(4, 2, 2\)"),
        (lambda k: k.predict(np.eye(2), np.eye(2), np.zeros((3, 2))), "offset: should have the shape"),
        (lambda k: k.update(np.zeros((4, 2)), [[1, 0]], [1]), r"y: should have the shape \(4, 1\)"),
        (lambda k: k.update(np.zeros((4, 1)), [[1, 0]], [0]), "variance: should be one positive number"),
        (lambda _: SteadyStateFilter(oven(), 1, "certifed"), "theta: .*certified"),
        (lambda _: SteadyStateFilter(oven(), 1, -1.0), "theta: should not be negative"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ConfigError, match=message):
        call(KalmanFilter(np.zeros((4, 2)), np.eye(2)))


@pytest.mark.parametrize("kind", [HybridKalmanFilter, SteadyStateFilter])
def test_a_copy_steps_without_its_original(kind):
    def seen(value, *events):
        happened = Events(np.zeros(len(events), int), np.array(events, int), np.zeros(len(events)))
        return Observation(0.0, np.array([[value]]), np.zeros((1, 0)), happened)

    copied, untouched = kind(oven(), 1), kind(oven(), 1)
    for value in (19.0, 19.2, 19.5):
        twin = copied.copy()
        twin.step(seen(25.0, 0))
        np.testing.assert_array_equal(copied.step(seen(value)), untouched.step(seen(value)))
        assert twin.x[0, 0] > copied.x[0, 0] == untouched.x[0, 0]
        assert twin.mode_observer.modes[0, 1] and not copied.mode_observer.modes[0, 1]


@pytest.mark.parametrize("kind", [HybridKalmanFilter, SteadyStateFilter])
@pytest.mark.parametrize("shape", [(1, 2), (3, 1), (4, 2)])
def test_an_observation_of_another_shape_is_refused(kind, shape):
    seen = testbed.Observation(0.0, np.zeros(shape), np.zeros((shape[0], 1)), testbed.Events.joined([]))
    with pytest.raises(testbed.ConfigError, match=r"should have the shapes \(3, 2\) and \(3, 1\)"):
        kind(TrainGate().model(), 3).step(seen)


def test_a_prior_that_rounding_cannot_tell_from_infinite_gives_a_warning():
    with pytest.warns(UserWarning, match="over 1e13 times"):
        KalmanFilter([[0.0]], [[1e12]]).update([[1.0]], [[1.0]], [1e-4])
