from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plants import TrainGate
from testbed import Events, NotApplicable, Observation
from testbed.detectors import Chi2, Conflict, Cusum, EventSequence, Guard, Residual
from testbed.engine.contracts.events import NO_EVENTS
from testbed.estimation.modes import DiscreteObserver
from testbed.estimation.steady import SteadyStateFilter, steady_gains
from testbed.model import Box, Mode, Noise, Reset, Transition
from tests.support import batch_of, oven, scalar
from tests.testbed.detectors.test_sampled import thermostat


def automaton(edges, modes=3):
    model = scalar()
    return replace(
        model,
        modes=[Mode(q, "", model.modes[0].flow, Box.everywhere(1)) for q in range(1, modes + 1)],
        initial_modes=range(1, modes + 1),
        transitions=[Transition(q, target, event, observable=event != "-") for q, event, target in edges],
    )


@pytest.mark.parametrize(
    ("edges", "observable"),
    [
        ([(1, "a", 2), (2, "b", 3), (3, "c", 1)], True),
        ([(1, "a", 2), (2, "a", 3), (3, "b", 1)], True),  # after two events
        ([(1, "a", 2), (2, "a", 3), (3, "a", 1)], False),
        ([(1, "a", 2), (1, "a", 3), (2, "b", 1), (3, "b", 1)], False),  # known after b, lost again after a
        ([(1, "a", 2), (2, "-", 3), (3, "b", 1)], False),
        ([(1, "a", 2), (1, "a", 3)], False),
    ],
)
def test_current_state_observability(edges, observable):
    assert DiscreteObserver(automaton(edges)).current_state_observable == observable


@given(st.sets(st.tuples(st.integers(1, 3), st.sampled_from("ab-"), st.integers(1, 3)), min_size=1))
def test_the_estimate_is_the_set_of_ends_of_all_matching_paths(edges):
    model = automaton(sorted(edges))
    observer = DiscreteObserver(model)
    for word in product(model.observable_events, repeat=3):
        paths = {(q, 0) for q in (1, 2, 3)}
        for _ in range(12):
            paths |= {
                (target, read + (event != "-"))
                for (q, read), (source, event, target) in product(paths, edges)
                if source == q and (event == "-" or word[read : read + 1] == (event,))
            }
        estimate = observer.initial
        for event in word:
            estimate = observer.following[estimate, model.event_index(event)] if estimate >= 0 else -1
        assert {q for q, read in paths if read == 3} == (
            observer.estimates[estimate] if estimate >= 0 else set()
        )


def test_event_sequence_alarms_at_the_impossible_event_and_recovers():
    model = automaton([(1, "a", 2), (2, "b", 3), (3, "c", 1)])
    monitor, scores = EventSequence().watch(batch_of(model)), []
    for event in "abcbca":
        events = Events(np.array([0]), np.array([model.event_index(event)]), np.zeros(1))
        scores.append(monitor.step(Observation(0.0, np.zeros((1, 1)), np.zeros((1, 0)), events)).score[0])
    assert scores == [0, 0, 0, 1, 0, 0]


def test_the_trains_gain_and_certified_error():
    model = TrainGate().model()
    gains = steady_gains(model, "certified")
    assert DiscreteObserver(model).current_state_observable
    assert gains.K[0] == pytest.approx(np.array([[0.113, 0.0224], [0.0224, 0.0586]]), abs=5e-5)
    assert gains.theta[0] == pytest.approx([0.262, 0.156], abs=5e-4)


@pytest.mark.slow
def test_the_certified_error_is_reached_by_the_worst_noise():
    """In one dimension all weights are positive, so constant opposite corners are the worst case."""
    model = scalar(a=0.9, w=0.2, v=0.5, kind="uniform")
    observer, x = SteadyStateFilter(model, 1, "certified"), 0.0
    for k in range(200):
        observer.step(Observation(k, np.array([[x - 0.5]]), np.zeros((1, 0)), NO_EVENTS))
        assert x - observer.x[0, 0] <= observer.theta[0, 0]
        error, x = x - observer.x[0, 0], 0.9 * x + 0.2
    assert error == pytest.approx(observer.theta[0, 0], abs=1e-8)


@pytest.mark.parametrize("lost", [0.0, 0.3, 0.9])
@pytest.mark.parametrize("held", [1, 15])
def test_the_error_bound_holds_through_switches_gaps_and_corner_noise(lost, held):
    model, runs, rng = oven(), 300, np.random.default_rng(0)
    observer = SteadyStateFilter(model, runs, "certified")
    x = model.initial.center + model.initial.radius * rng.choice([-1, 1], (runs, 2))
    mode, events, tightest = np.zeros(runs, dtype=int), NO_EVENTS, 0
    A, c = (np.array([getattr(m.flow, name) for m in model.modes]) for name in "Ac")
    for k in range(120):
        if k % held == 0:
            w, v = rng.choice([-1, 1], (runs, 2)) * [0.02, 0.1], rng.choice([-0.1, 0.1], (runs, 1))
        y = np.where(rng.random((runs, 1)) < lost, np.nan, x[:, :1] + v)
        observer.step(Observation(k, y, np.zeros((runs, 0)), events))
        tightest = max(tightest, (abs(x - observer.x) / observer.theta)[:, 0].max() * (k > 20))
        assert (abs(x - observer.x) <= observer.theta).all()
        x = np.einsum("rij,rj->ri", A[mode], x) + c[mode] + w
        switching = np.flatnonzero(rng.random(runs) < 0.2)  # far quicker than the filter settles
        events = Events(switching, mode[switching], np.zeros(len(switching)))
        mode[switching] ^= 1
    assert tightest > 0.6


HIDDEN = [replace(t, observable=False) for t in oven().transitions]
JUMPING = [replace(t, reset=Reset(np.eye(2), [0, 1])) for t in oven().transitions]


@pytest.mark.parametrize(
    ("detector", "model", "assumption"),
    [
        (Residual(), oven(transitions=HIDDEN), "current-state observability"),
        (Residual(), oven(transitions=JUMPING), "not reset"),
        (Chi2(), oven(transitions=HIDDEN), "current-state observability"),
        (Residual(), oven(initial=Box.everywhere(2)), "a bound"),
        (Residual(), replace(scalar(a=2, w=1), C=[[0]], sensor_noise=Noise([1])), "detectable"),
        (Conflict(), scalar(), "invariants"),
        (Guard(), oven(transitions=HIDDEN), "observable event"),
        (Guard(), oven(C=[[0, 1]]), "guard the sensors measure"),
        (EventSequence(), scalar(), "observable events"),
    ],
)
def test_a_misfit_names_the_assumption(detector, model, assumption):
    with pytest.raises(NotApplicable, match=assumption):
        detector.watch(batch_of(model))


@pytest.mark.parametrize("detector", [Residual(), Chi2(), Cusum()])
def test_a_filter_relies_on_the_invariants_only_where_it_uses_them(detector):
    assert detector.relies_on(oven()) == ()
    assert detector.relies_on(oven(initial_modes=[1, 2])) == ("invariants",)
    assert detector.relies_on(thermostat()) == ("invariants", "ranges")
