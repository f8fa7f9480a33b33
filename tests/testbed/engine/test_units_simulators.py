"""The truth is the same in any units."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from attacks import Between, Bias
from plants import AffinePlant, MassSpring
from testbed.detectors import Residual
from tests.support import batch_of, oven
from tests.units import Units


def chain():
    return AffinePlant(
        time="continuous",
        period=0.5,
        states=list("abcd"),
        inputs=["u"],
        dynamics={"a": "b", "b": "c", "c": "d", "d": "u"},
    ).model()


@given(st.integers(0, 10**6))
def test_a_chain_of_integrators_follows_its_closed_form(seed):
    units = Units(model := chain(), seed)
    truth = testbed.ContinuousSimulation(batch_of(units.model(model)), np.zeros(4), 1)
    for k in range(1, 4):
        truth.advance(0.5 * (k - 1), 0.5 * k, units.u(np.ones((1, 1))))
        expected = [(0.5 * k) ** power / math.factorial(power) for power in (4, 3, 2, 1)]
        np.testing.assert_allclose(units.x.back(truth.state)[0], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "kind", "x0", "mode"),
    [
        (MassSpring().model(), testbed.ContinuousSimulation, [1.0, 0.0, -1.0, 0.0], 0),
        (oven(), testbed.DiscreteSimulation, [19.0, 20.0], 1),
    ],
)
@given(seed=st.integers(0, 10**6))
def test_switches_and_states_convert(model, kind, x0, mode, seed):
    units = Units(model, seed, reorder=False)  # noise is drawn by position
    plain = kind(batch_of(model, 2), x0, mode)
    scaled = kind(batch_of(units.model(model), 2), units.x(x0), mode)
    for k in range(60):
        for truth in (plain, scaled):
            truth.advance(k * model.period, (k + 1) * model.period, np.zeros((2, len(model.inputs))))
    np.testing.assert_allclose(units.x.back(scaled.state), plain.state, rtol=1e-8)
    (events, _), (others, _) = plain.collect(), scaled.collect()
    assert len(events) and others.event.tolist() == events.event.tolist()
    np.testing.assert_allclose(others.time, events.time, rtol=1e-9)


def test_the_search_for_harm_finds_the_same_in_pa_as_in_bar():
    def worst(bar):
        plant = AffinePlant(
            time="discrete",
            period=1,
            horizon=20,
            states=["p", "h"],
            inputs={"u": {"range": [-5, 5]}},
            parameters={"bar": bar},
            dynamics={"p": "0.5*p + bar*u", "h": "0.5*h"},
            control={"kp": [[0.4 / bar, 0]]},
            noise=[0.1 * bar, 0.1],
            process_noise=[0.01 * bar, 0.01],
            safe="p <= bar and h <= 3",
        )
        study = testbed.Study(
            plant=plant,
            attack=Bias(size=Between(low=-0.4 * bar, high=0), start=5),
            detectors=[Residual()],
            runs=32,
        )
        return testbed.worst_missed(study, "harm", generations=6, workers=1).iloc[0]

    pa, bar = worst(2.0**17), worst(1.0)
    assert -1 < bar.harm < 0
    assert [pa.harm, pa.magnitude] == pytest.approx([2**17 * bar.harm, 2**17 * bar.magnitude])
