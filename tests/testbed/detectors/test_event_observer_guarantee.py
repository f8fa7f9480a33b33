from dataclasses import replace

import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

from attacks import Between, Bias, Pulse, Ramp
from plants import Queues, SwitchingServer, TJunction
from testbed import NoGuarantee
from testbed.detectors import EventObserver
from testbed.model import Box
from tests.support import simulate

pytestmark = pytest.mark.slow

JITTER = {"rates": 0.02, "stamps": 0.05}
SERVER, JUNCTION = SwitchingServer(jitter=JITTER, period=1), TJunction(jitter=JITTER, period=10)
SLOWER = Bias(signal="slowdown", start=20)


def stated(plant, attack, horizon):
    return EventObserver().guarantee(plant.model(), attack.offset(plant.model(), horizon))


def just_above(plant, attack, horizon, runs):
    key = "slope" if isinstance(attack, Ramp) else "size"
    above = 1.0001 * getattr(attack, key) * stated(plant, attack, horizon).magnitude
    attack = replace(attack, **{key: above})
    return simulate(plant, attack, [EventObserver()], runs=runs, horizon=horizon).runs


@pytest.mark.parametrize("sign", [1, -1])
def test_the_limit_is_where_the_loads_of_opposite_corners_meet(sign):
    """(1 - j) / (1 + j - b) = (1 + j) / (1 - j) for a slowdown b, and the same with -j for a gain."""
    plant, j = TJunction(jitter={"rates": 0.02}), 0.02
    limit = 4 * j / (1 + sign * j)
    assert limit < stated(plant, replace(SLOWER, size=sign, start=2000), 4000).magnitude < 1.01 * limit


def test_a_slowdown_at_that_limit_is_missed_by_the_right_corner():
    plant = replace(JUNCTION, noise_kind="held_corner")
    runs = simulate(
        plant, replace(SLOWER, size=0.076, start=300), [EventObserver()], runs=640, horizon=1200
    ).runs
    assert 0 < (~runs.detected).sum() < 30  # one corner in 64
    assert stated(plant, replace(SLOWER, start=300), 1200).magnitude < 0.09


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
@pytest.mark.parametrize(
    ("plant", "attack", "horizon"),
    [
        (SERVER, SLOWER, 100),
        (SERVER, replace(SLOWER, size=-1, start=Between(low=0, high=20), rise=10), 100),
        (SERVER, Ramp(signal="slowdown", slope=1), 100),
        (JUNCTION, replace(SLOWER, start=300), 1200),
        (JUNCTION, replace(SLOWER, size=-1, start=0), 600),
    ],
)
def test_alarms_fall_due_and_none_is_missed(plant, attack, horizon, kind):
    runs = just_above(replace(plant, noise_kind=kind), attack, horizon, 64)
    assert runs.alarm_due.notna().all() and not runs.guarantee_violated.any()


@settings(max_examples=4, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.floats(0.2, 1), st.floats(6, 9), st.floats(0.5, 2)), min_size=1, max_size=3),
    st.sampled_from(["parallel", "tandem"]),
    st.sampled_from([1, -1]),
)
def test_other_queues(rows, routing, sign):
    arrival, service, setup = zip(*rows, strict=True)
    rates = {"arrival_rates": arrival[:1] if routing == "tandem" else arrival, "service_rates": service}
    plant = Queues(
        **rates, setup_times=setup, routing=routing, jitter=0.01, noise_kind="held_corner", period=1
    )
    try:
        runs = just_above(plant, replace(SLOWER, size=sign), 50, 64)
    except NoGuarantee:
        reject()
    assert runs.alarm_due.notna().all() and not runs.guarantee_violated.any()


def test_reasons_for_none():
    with pytest.raises(NoGuarantee, match="reads no sensor"):
        stated(SERVER, Bias(signal="outflow"), 100)
    with pytest.raises(NoGuarantee, match="is over before"):
        stated(SERVER, Pulse(signal="slowdown", start=20), 100)
    model = SERVER.model()
    with pytest.raises(NoGuarantee, match="a bound on the queues"):
        EventObserver().guarantee(
            replace(model, initial=Box([2, 0, 0], [2, 5, float("inf")])), SLOWER.offset(model, 100)
        )
    with (
        pytest.warns(UserWarning, match="may be unstable"),
        pytest.raises(NoGuarantee, match="need not settle"),
    ):
        stated(SwitchingServer(arrival_rates=(1.69,), jitter=0.02), SLOWER, 100)
