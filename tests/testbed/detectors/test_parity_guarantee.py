import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from attacks import Between, Bias, Pulse, Ramp
from plants import Sewer, Storms, TrainGate
from testbed import NoGuarantee, Observation
from testbed.detectors import Parity
from testbed.engine.contracts.events import NO_EVENTS
from testbed.model import AffineMap, Box, Mode, Parameter, Signal
from tests.support import ModelPlant, batch_of, oven, scalar, simulate

pytestmark = pytest.mark.slow

FIXED = Parity(threshold="fixed")


def stated(model, attack, detector=None, horizon=7200.0):
    return (detector or Parity()).guarantee(model, attack.offset(model, horizon))


def first_scores(detector, model, measured, commands=None):
    """(samples, runs) for measurements of shape (samples, runs, sensors)."""
    monitor = detector.watch(batch_of(model, runs=measured.shape[1]))
    commands = np.zeros((*measured.shape[:2], 0)) if commands is None else commands
    seen = (Observation(k, y, u, NO_EVENTS) for k, (y, u) in enumerate(zip(measured, commands, strict=True)))
    return np.array([monitor.step(sample).score for sample in seen])


def uncertain(a=0.5, da=0.1, db=0.0, v=0.1, w=0.02, limit=4.0):
    """x' = (a +- da) x + (1 +- db) u + w for |x| <= limit and |u| <= 1."""
    terms = {"a": AffineMap([[1.0]], B=[[0.0]]), "b": AffineMap([[0.0]], B=[[1.0]])}
    flow = AffineMap([[0.0]], B=[[0.0]], terms=terms)
    return replace(
        scalar(w=w, v=v, kind="corners"),
        modes=[Mode(1, "only", flow, Box([-limit], [limit]))],
        parameters=[Parameter("a", a - da, a + da), Parameter("b", 1 - db, 1 + db)],
        inputs=[Signal("u")],
        input_range=Box([-1], [1]),
        initial=Box([-limit], [limit]),
    )


def test_closed_forms():
    own = 0.1 * (1 + 0.5) + 0.02 + 0.1 * 4  # the most that the true residual can be
    threshold = own + 0.1 * 2 * 0.1  # the reading of x may be off, and the threshold allows for that again
    assert stated(uncertain(), Bias(start=5)).magnitude == pytest.approx(own + threshold)
    # From time 0 there is no onset. What lasts is 1 - a, and the threshold grows by da.
    assert stated(uncertain(), Bias()).magnitude == pytest.approx((own + threshold) / (0.5 - 0.1))
    on_actuator = stated(uncertain(db=0.2), Bias(signal="u", start=5))
    assert on_actuator.magnitude == pytest.approx((own + threshold + 2 * 0.2) / (1 - 0.2))
    assert on_actuator.promises[0].after == 1
    generous = Parity(threshold="fixed", peaks={"x": 10})
    assert stated(uncertain(), Bias(start=5), generous).magnitude == pytest.approx(own + threshold + 0.6)
    # The train's speed relation has the noise 1.95 v + w, and a ramp on the position leaves slope * period.
    train = TrainGate().model()
    assert stated(train, Bias(signal="speed", start=5)).magnitude == pytest.approx(2 * 0.205, rel=1e-3)
    assert stated(train, Ramp(start=5), horizon=20).magnitude == pytest.approx(2 * 0.22 / 0.1, rel=1e-3)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-0.6, 0.6), st.floats(0.01, 0.15), st.floats(0, 0.3), st.sampled_from("yu"), st.booleans())
def test_every_corner_of_a_scalar_plant_alarms_and_one_barely_does(a, da, db, signal, fixed):
    model, detector = uncertain(a, da, db, limit=8.0), FIXED if fixed else Parity()
    size = stated(model, Bias(signal=signal, start=1), detector).magnitude * 1.0001
    x, p, q, u0, u1, w0, w1, *v = np.array(list(itertools.product([-1.0, 1.0], repeat=10))).T
    states = [8 * x]
    for u, w in ((u0, w0), (u1 + size * (signal == "u"), w1)):
        states.append((a + da * p) * states[-1] + (1 + db * q) * u + 0.02 * w)
    y = np.array(states) + 0.1 * np.array(v) + size * (signal == "y") * np.array([[0], [1], [1]])
    scores = first_scores(detector, model, y[..., None], np.array([u0, u1, u1])[..., None])
    assert scores[1:].max(axis=0).min() > 1
    if signal == "y" and a >= 0:  # or else what lasts exceeds the onset
        assert 1 < scores[1].min() < 1.001


def hidden_oven(kind):
    return ModelPlant(oven(kind, transitions=[replace(t, observable=False) for t in oven().transitions]))


def stormy(kind):
    return Sewer(rain=Storms(), noise_kind=kind, process_noise=0.01)


ANY_TIME = Between(low=300, high=5000)
CASES = [
    (lambda kind: Sewer(noise_kind=kind), Bias(signal="L39", size=-1, start=ANY_TIME), Parity(), 7200),
    (stormy, Bias(signal="L39", start=ANY_TIME), FIXED, 7200),
    (stormy, Pulse(signal="L41", size=-1, start=2700), Parity(), 3600),
    (stormy, Bias(signal="L47", start=3000, rise=500), Parity(order=2), 4800),
    (stormy, Ramp(signal="L39", slope=-1), Parity(), 7200),
    (lambda kind: Sewer(noise_kind=kind, rain_scale=0.5), Bias(signal="P19", size=-1), FIXED, 1800),
    (hidden_oven, Bias(start=Between(low=3, high=30)), Parity(), 40),
    (lambda kind: TrainGate(noise_kind=kind), Bias(signal="target_speed", size=-1, start=1), FIXED, 2),
]


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
@pytest.mark.parametrize(("plant", "attack", "detector", "horizon"), CASES)
def test_alarms_fall_due_and_none_is_missed(plant, attack, detector, horizon, kind):
    plant, key = plant(kind), "slope" if isinstance(attack, Ramp) else "size"
    above = 1.0001 * getattr(attack, key) * stated(plant.model(), attack, detector, horizon).magnitude
    runs = simulate(plant, replace(attack, **{key: above}), [detector], runs=60, horizon=horizon).runs
    assert runs.alarm_due.notna().sum() >= 40 and not runs.guarantee_violated.any()


def test_the_worst_sewer_hides_nearly_the_magnitude_of_mode_1():
    guarantee = stated(Sewer().model(), Bias(signal="L39", size=-1, start=3600))
    assert guarantee.details[0] == "mode 1: 0.406 m"
    # The heaviest rain takes L39 to just below its highest limit, with every coefficient high.
    level, rain, sizes = 1.549, 91, np.array([0.389, 0.406])
    after = 1.08 * (0.787 * level + 1.129e4 * rain / 3.6e6)
    assert after < 1.08 * 1.5052
    y = np.array(
        [[[level - 0.04, 0, 0, rain - 1, 0], [after + 0.04 - f, 0.1654 * level, 0, 0, 0]] for f in sizes]
    )
    assert (first_scores(Parity(), Sewer().model(), y.transpose(1, 0, 2))[1] > 1).tolist() == [False, True]


def test_a_gauge_has_none_since_a_tank_near_its_limit_hides_any_size():
    model = Sewer().model()
    with pytest.raises(NoGuarantee, match="another mode can explain an offset of any size"):
        stated(model, Bias(signal="P19", start=4800))
    level = 1.45  # below the nominal limit, and in balance with the heaviest rain
    assert 0.787 * level + 1.08 * 1.129e4 * 91 / 3.6e6 == pytest.approx(level, abs=0.001)
    y = np.array([[[level, 0, 0, 1e6, 0]], [[level, 0.1654 * level, 0, 1e6, 0]]])
    assert first_scores(Parity(), model, y)[1] <= 1


@pytest.mark.parametrize(
    ("model", "attack", "reason"),
    [
        (TrainGate().model(), Bias(), "no residual"),
        (
            replace(uncertain(a=1.0), modes=[replace(uncertain().modes[0], invariant=Box.everywhere(1))]),
            Bias(start=9000),
            "no residual",
        ),
        (Sewer().model(), Pulse(signal="L39"), "no residual"),
        (Sewer().model(), Bias(signal="P16", start=900), "another mode"),
    ],
)
def test_reasons_for_none(model, attack, reason):
    with pytest.raises(NoGuarantee, match=reason):
        stated(model, attack, horizon=9100)


def test_the_analysis_has_each_fault_in_each_mode():
    header, *rows = Parity().analysis(Sewer().model())[-1].table
    table = {row[0]: row[1:] for row in rows}
    assert len(header) == 5 and len(table) == 10
    assert table["L39 low (m)"][0] == "0.406" and table["P19 high (mm/h)"][1] == "none"


@pytest.mark.parametrize(
    "rain",
    [
        {"rain_scale": 0.3, "x0": (1.2, 0, 0)},
        {"rain": Storms(peak=(20, 25), dry=(0, 0))},
        {"rain": [40] * 60},
    ],
)
def test_the_sewer_keeps_the_ranges_that_it_publishes(rain):
    plant = Sewer(noise_kind="held_corner", process_noise=0.01, **rain)
    model, trace = plant.model(), simulate(plant, runs=60, traces=60, horizon=18000).traces
    gauges, levels = trace[["true.P19", "true.P16"]].to_numpy(), trace.filter(regex=r"^true\.L").to_numpy()
    assert 0.7 < (gauges / model.disturbance_range.upper).max() <= 1
    assert (levels <= np.array([model.modes[q - 1].invariant.upper for q in trace["mode"]])).all()
    assert model.modes[0].invariant.upper[0] < 1.385  # so this tests more than the limits
