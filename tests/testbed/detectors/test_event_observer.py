from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import plants
from attacks import Bias, BlockMode, DelayEvents, DropEvents, ForceMode, InsertEvent
from experiments.composition.compose import compose
from plants import Queues, SwitchingServer, TJunction
from testbed import ConfigError, Events, NotApplicable, Observation
from testbed.config import build
from testbed.detectors import EventObserver
from testbed.detectors.event_observer.cycle import read_cycle
from testbed.detectors.event_observer.design import design, steady_tolerances
from testbed.detectors.event_observer.sampling import at_all_events, reduced
from testbed.engine.contracts.events import NO_EVENTS
from testbed.model import AffineFlow, Box, Mode, Model, Noise, Polyhedron, Reset, Signal, Transition
from tests.support import batch_of, simulate

pytestmark = pytest.mark.slow

JITTER = {"rates": 0.02, "stamps": 0.05}
PUBLISHED = EventObserver(start=50, mode=4, x0=(70, 20, 30))


def quick(examples):
    return settings(max_examples=examples, deadline=None, derandomize=True)


def watched(plant, attack=None, detector=None, runs=1, **options):
    """The rows, and the traces with the detector's columns under their short names."""
    results = simulate(plant, attack, [detector or EventObserver()], runs=runs, traces=runs, **options)
    assert (results.runs.status == "ok").all()
    trace = results.traces.rename(columns={"mode": "true_mode"})
    return results.runs, trace.rename(columns=lambda name: name.removeprefix("event_observer."))


def queues(trace, kind):
    return trace.filter(regex=rf"^{kind}\.queue").to_numpy()


def assert_sound(trace):
    assert not trace.alarm.any() and trace.diagnosis.isna().all()
    true, lower, upper = (
        trace.filter(regex=rf"^{k}\.(queue|timer)").values for k in ("true", "lower", "upper")
    )
    assert (lower >= 0).all() and (lower <= true).all() and (true <= upper).all()
    assert all(mode in modes for mode, modes in zip(trace.true_mode, trace.modes, strict=True))
    assert not (queues(trace, "estimate") < 0).any()


class ByHand:
    """One run of a monitor, with samples at any times."""

    def __init__(self, model, detector=None):
        self.model, self.monitor = model, (detector or EventObserver()).watch(batch_of(model))

    def at(self, time, event=None, stamp=None):
        events = NO_EVENTS
        if event is not None:
            index = np.array([self.model.event_index(event)])
            events = Events(np.array([0]), index, np.array([time if stamp is None else stamp], float))
        self.verdict = verdict = self.monitor.step(Observation(time, None, None, events))
        self.diagnosis = self.monitor.diagnoses[verdict.diagnosis[0]] if verdict.diagnosis[0] >= 0 else None
        self.queues = [values[0] for name, values in verdict.extras.items() if ".queue" in name]
        return {name: values[0] for name, values in verdict.extras.items()}


@st.composite
def servers(draw, jitter=True):
    n = draw(st.integers(1, 5))
    each = lambda values: draw(st.lists(values, min_size=n, max_size=n))  # noqa: E731
    routing, setups = draw(st.sampled_from(["parallel", "tandem"])), each(st.sampled_from([1, 0, 0.3, 2.5]))
    assume(any(setups))
    arrivals = np.array(each(st.sampled_from([1, 0.4, 2.3, 0])))
    through = np.cumsum(arrivals) if routing == "tandem" else arrivals
    modes = [q for q in range(1, 2 * n + 1) if q % 2 == 0 or setups[q // 2]]
    bounds = {"rates": st.sampled_from([0.02, 0, 0.1]), "stamps": st.sampled_from([0.05, 0, 1.5])}
    return Queues(
        arrival_rates=arrivals,
        service_rates=(through + 0.1) * n * np.array(each(st.floats(1.3, 4))),
        setup_times=setups,
        routing=routing,
        visible=draw(st.lists(st.sampled_from(modes), min_size=1, max_size=3, unique=True)),
        x0=each(st.sampled_from([0, 20, 7.7])),
        capacity=draw(st.sampled_from([20, 1e13])),
        jitter=draw(st.fixed_dictionaries(bounds)) if jitter else 0,
        noise_kind=draw(st.sampled_from(["corners", "held_corner", "uniform"])),
        period=sum(setups) * draw(st.sampled_from([0.5, 0.37, 4])),
    )


def ring(drifts):
    """A visible setup of 1 s, and then one mode for each row of `drifts`, which empties the queue that falls.
    Unlike `Queues` it has its timer last, numbers its modes in tens and lists them backwards."""
    n = len(drifts[0])
    f, unit = [[*[1] * n, -1], *([*row, 0] for row in drifts)], np.eye(n + 1)
    flows = [AffineFlow(0 * unit, c=c) for c in f]
    return Model(
        period=0.1,
        states=[*(Signal(f"queue_{i}") for i in range(n)), Signal("clock")],
        sensors=[Signal("y")],
        C=np.zeros((1, n + 1)),
        modes=[Mode(10 * q, "", flow, Box.everywhere(n + 1)) for q, flow in enumerate(flows)][::-1],
        transitions=[
            Transition(
                10 * q,
                10 * ((q + 1) % len(f)),
                f"end_{q}",
                Polyhedron.at_most(unit[np.argmin(c)], 0),
                q in (0, len(f) - 1),
                Reset(unit, unit[n] * (q == len(f) - 1)),
            )
            for q, c in enumerate(f)
        ],
        initial=Box(unit[n], [*[10] * n, 1]),
        initial_modes=[0],
        process_noise=Noise(np.zeros(n + 1)),
        sensor_noise=Noise([0]),
    )


def assert_steps(ours, published):
    for step, expected in zip(ours, published, strict=True):
        for part, value in zip(step, expected, strict=True):
            np.testing.assert_allclose(part, value, atol=1e-12)


@quick(10)
@given(st.floats(0.1, 1), st.floats(3, 9), st.floats(3, 9), st.floats(0.1, 5), st.floats(0.1, 5))
def test_the_matrices_of_section_3(l1, m1, m2, g1, g2):
    found = design(SwitchingServer(arrival_rates=[l1], service_rates=[m1, m2], setup_times=[g1, g2]).model())
    net, setup = m1 - l1, [[0, 0, 0], [l1, 1, 0], [0, 0, 1]]
    assert_steps(
        [at_all_events(found.cycle, q) for q in range(4)],
        [
            ([[1, 0, 0], [0, 0, 0], [0, m1 / net, 1]], 0, [0, 1 / net, 0], 0),
            (setup, [0, g2 * l1, 0], [1, 0, 0], g2),
            ([[1, 0, 0], [0, 1, l1 / m2], [0, 0, 0]], 0, [0, 0, 1 / m2], 0),
            (setup, [0, g1 * l1, 0], [1, 0, 0], g1),
        ],
    )
    first, second = [[0, 0], [m1 / net, 1]], ([[1, l1 / m2], [0, 0]], 0, [0, 1 / m2], 0)
    assert_steps(
        [reduced(found.cycle, q) for q in range(4)],
        [
            (first, 0, [1 / net, 0], 0),
            (np.eye(2), [g2 * l1, 0], 0, g2),
            second,
            (np.eye(2), [g1 * l1, 0], 0, g1),
        ],
    )
    assert_steps(
        found.steps, [second, (first, [g2 * l1, l1 * m1 * g1 / net], [1 / net, 0], g1 * m1 / net + g2)]
    )


@quick(10)
@given(st.tuples(*[st.floats(0.1, 2)] * 3), st.tuples(*[st.floats(7, 20)] * 3))
def test_the_matrices_and_gains_of_section_5(arrivals, services):
    found = design(TJunction(arrival_rates=arrivals, service_rates=services).model())
    (l1, l2, l3), m3, (n1, n2, n3) = arrivals, services[2], np.subtract(services, arrivals)
    A2 = [[1, l1 * m3 / n2 / n3, l1 / n3], [0, l2 * l3 / n2 / n3, l2 / n3], [0, 0, 0]]
    assert_steps(
        [(step.A, step.C, gain) for step, gain in zip(found.steps, found.gains.L, strict=True)],
        [
            ([[0, 0, 0], [l2 / n1, 1, 0], [l3 / n1, 0, 1]], [1 / n1, 0, 0], [0, l2, l3]),
            (A2, [0, m3 / n2 / n3, 1 / n3], [l1, l2 * l3 / m3, 0]),
        ],
    )
    assert found.gains.positive


def test_the_published_run_event_by_event():
    trace = watched(TJunction(), horizon=141)[1]
    heard = [(event["time"], event["event"]) for events in trace.received_events for event in events]
    assert [time for time, _ in heard[2:]] == pytest.approx([70.714286, 79.183673, 140.306122], abs=1e-6)
    run = ByHand(TJunction().model(), PUBLISHED)
    assert np.isnan([run.at(*event)["predicted"] for event in heard[:2]]).all()
    assert run.at(50)["predicted"] == pytest.approx(81.667, abs=1e-3) and run.queues == [70, 20, 30]
    assert run.at(*heard[2])["predicted"] > heard[3][0]
    assert run.queues == pytest.approx([90.714, 52.857, 15], abs=1e-3)
    after = run.at(*heard[3])
    assert run.queues == pytest.approx([0, 69.796, 40.408], abs=1e-3)
    assert (after["estimate.timer"], after["observer_mode"], round(after["predicted"], 1)) == (10, 3, 137.0)
    assert run.at(heard[4][0] - 1e-6)["observer_mode"] == 1.5
    assert run.queues == pytest.approx([61.122, 74.796, 15], abs=1e-3)  # waiting leaves nothing to jump by
    assert run.at(*heard[4])["observer_mode"] == 2
    assert run.queues == pytest.approx([61.122, 74.796, 15], abs=1e-3)


def experiment(*words):
    config = compose(["experiment=t_junction", *words]).config
    return watched(build(config["plant"]), None, build(config["detectors"]["event_observer"]), horizon=200)[1]


@pytest.mark.parametrize("words", [[], ["detectors=[event_observer]"]])
def test_the_experiment_shows_the_published_run(words):
    trace = experiment(*words)
    assert_sound(trace)
    assert np.isnan(queues(trace[trace.time < 50], "estimate")).all()
    assert queues(trace[trace.time == 50], "estimate").tolist() == [[70, 20, 30]]
    error = np.abs(queues(trace, "estimate") - queues(trace, "true")).max(axis=1)
    assert error[trace.time == 80] == pytest.approx(20) and error[trace.time > 140.3].max() < 1e-9


@pytest.mark.parametrize(
    ("words", "time", "estimate"),
    [
        (["plant=switching_server", "plant.period=1"], 0, [5.5, 5.5]),
        (
            [
                "plant.arrival_rates=[1]",
                "plant.service_rates=[4]",
                "plant.setup_times=[3]",
                "plant.capacity=8",
            ],
            0,
            [4],
        ),
        (["detectors.event_observer.x0=[1,2,3]"], 50, [1, 2, 3]),
        (["detectors.event_observer.preset=null"], 0, [120, 120, 120]),
    ],
)
def test_the_preset_gives_way_to_another_plant_and_to_the_keys(words, time, estimate):
    first = experiment(*words).dropna(subset="predicted").head(1)
    assert (first.time.item(), queues(first, "estimate").tolist()) == (time, [estimate])


@pytest.mark.parametrize(("key", "value"), [("x0", (1, 2)), ("mode", 7), ("start", 601)])
def test_a_key_that_does_not_fit_is_named(key, value):
    with pytest.raises(ConfigError, match=f"detectors.event_observer.{key}: "):
        watched(TJunction(), None, EventObserver(**{key: value}))


def test_a_guess_of_the_mode_that_the_events_rule_out_gives_way():
    trace = watched(TJunction(), None, EventObserver(start=30, mode=2, x0=(0, 0, 0)), horizon=300)[1]
    assert trace.observer_mode[trace.time == 30].item() == 3
    np.testing.assert_allclose(queues(trace.tail(99), "estimate"), queues(trace.tail(99), "true"), atol=1e-9)


@pytest.mark.parametrize("plant", ["TrainGate", "Sewer", "PowerGrid", "MassSpring"])
def test_other_plants_are_refused(plant):
    with pytest.raises(NotApplicable):
        EventObserver().watch(batch_of(getattr(plants, plant)().model()))


@quick(25)
@given(servers(jitter=False))
def test_without_jitter_any_server_is_known_exactly_after_the_promised_events(plant):
    found = design(plant.model())
    detector = EventObserver(x0=[33] * len(plant.x0))
    trace = watched(plant, None, detector, horizon=150 * plant.period)[1]
    assert_sound(trace)
    errors = [step.A - np.outer(gain, step.C) for step, gain in zip(found.steps, found.gains.L, strict=True)]
    assert not found.gains.positive or np.min(errors) > -1e-12
    for j in range(len(errors)):
        product = reduce(
            lambda P, i: errors[i % len(errors)] @ P,
            range(j, j + found.gains.settling),
            np.eye(len(plant.x0)),
        )
        assert np.abs(product).max() < 1e-6
    settled = trace[trace.received_events.map(len).cumsum() > found.gains.settling]
    assume(len(settled))
    np.testing.assert_allclose(queues(settled, "estimate"), queues(settled, "true"), atol=1e-5)


@quick(30)
@given(servers())
def test_the_truth_stays_inside_the_bounds_on_any_server(plant):
    assert_sound(watched(plant, runs=6, horizon=80 * plant.period)[1])


@pytest.mark.parametrize("kind", ["corners", "held_corner"])
def test_jitter_at_its_corners_reaches_the_tolerance_but_never_passes_it(kind):
    trace = watched(TJunction(jitter=JITTER, noise_kind=kind), None, PUBLISHED, runs=40, horizon=400)[1]
    assert_sound(trace)
    assert trace.score[trace.time > 200].max() > 0.9


def test_rounding_raises_no_alarm_in_a_long_run_with_many_events_per_sample():
    rows, trace = watched(SwitchingServer(x0=[3.3, 0.7], period=1000.1), horizon=1e4)
    assert_sound(trace)
    assert trace.received_events.map(len).max() > 200 and rows.score.item() < 0.2
    assert (queues(trace, "upper") - queues(trace, "lower"))[1:].max() < 1e-4


def test_rounding_raises_no_alarm_after_years():
    """One queue on its limit cycle: a setup of gamma, and then gamma lambda / (mu - lambda) of service."""
    setup = 1e5 / 3
    run = ByHand(Queues(arrival_rates=[1], service_rates=[8], setup_times=[setup]).model())
    for cycle in range(2000):
        for time, event in ((cycle * 8 / 7 + 1, "ready_1"), ((cycle + 1) * 8 / 7, "cleared_1")):
            extras = run.at(time * setup, event)
            assert run.diagnosis is None
    assert extras["latest"] - extras["earliest"] < 1e-3


def exact_window(model, heard):
    """The earliest and latest next event, by linear programs over the start, each mode's duration tau, and
    the integral |w| <= tau of each source of jitter. The first variable is the constant 1."""
    cycle, noise, modes = read_cycle(model), model.stamp_noise.bound[0], []
    (count, sources, n), heard = cycle.spread.shape, list(heard)
    while cycle.observable[modes].sum() <= len(heard):
        modes.append(len(modes) % count)
    unit = np.eye(1 + n + len(modes) * (1 + sources))
    x, time, zero, negative = unit[1 : 1 + n], 0, [], []
    for q, (tau, *w) in zip(modes, unit[1 + n :].reshape(len(modes), 1 + sources, -1), strict=True):
        x, time = x + np.outer(cycle.f[q], tau) + cycle.spread[q].T @ w, time + tau
        negative += [*(w - tau), *(-tau - w)]
        zero.append(x[cycle.k[q]].copy())
        x[cycle.timer] = cycle.alpha[q] * unit[0]
        if cycle.observable[q] and heard:
            stamp, sample = heard.pop(0)
            early, late = max(stamp - noise, sample - model.period), min(stamp + noise, sample)
            negative += [time - late * unit[0], early * unit[0] - time]
    bounds = [(1, 1), *zip(model.initial.lower, model.initial.upper, strict=True)]
    bounds += [(None, None)] * (len(unit) - len(bounds))
    limits = (negative, np.zeros(len(negative)), zero, np.zeros(len(zero)), bounds)
    return [sign * linprog(sign * time, *limits).fun for sign in (1, -1)]


@pytest.mark.parametrize("plant", [TJunction(jitter=JITTER), SwitchingServer(jitter=JITTER)])
def test_the_window_holds_the_exact_one_and_is_little_wider(plant):
    trace, heard, ratios = watched(plant, horizon=plant.horizon * 0.8)[1], [], []
    for row in trace[trace.received_events.map(len) > 0].itertuples():
        heard += [(event["time"], row.time) for event in row.received_events]
        earliest, latest = exact_window(plant.model(), heard)
        assert row.earliest <= earliest and latest <= row.latest
        ratios.append((row.latest - row.earliest) / (latest - earliest))
    assert len(ratios) > 10 and max(ratios) < 1.2 and np.mean(ratios) < 1.1


def test_the_steady_tolerance_of_one_queue_is_near_its_closed_form():
    plant = Queues(arrival_rates=[1], service_rates=[5], setup_times=[4], jitter={"rates": 0.01})
    longest, shortest = 4 * 1.01 / (4.95 - 1.01), 4 * 0.99 / (5.05 - 0.99)
    assert steady_tolerances(plant.model()) == pytest.approx([(longest - shortest) / 2, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("attack", "diagnosis", "within"),
    [
        (Bias(signal="slowdown", size=0.3, start=200), ("overdue", "late"), 75),
        (Bias(signal="slowdown", size=-0.3, start=200), "early", 75),
        (Bias(signal="slowdown", size=1e300, start=200), "overdue", 75),
        (DropEvents(start=200), "overdue", 75),
        (DelayEvents(delay=6, start=200), "overdue", 75),
        (InsertEvent(event="cleared_1", start=180), "impossible cleared_1", 0),
        (InsertEvent(event="ready_1", start=180), "early ready_1", 0),
        (BlockMode(event="cleared_2", start=200), "overdue ready_1", 100),
        (ForceMode(mode=2, start=180), "early ready_1", 0),
        (ForceMode(mode=5, hold=False, start=160), "early ready_1", 75),
    ],
)
def test_attacks_are_caught_and_named(attack, diagnosis, within):
    rows, trace = watched(TJunction(jitter=JITTER, period=1), attack, runs=5, horizon=310)
    assert rows.detected.all() and not rows.false_alarm.any() and rows.delay.max() <= within
    assert rows.diagnosis.str.startswith(diagnosis).all()
    assert (trace.alarm == trace.diagnosis.notna()).all() and (queues(trace, "estimate") >= 0).all()


def test_a_small_delay_is_late_and_a_lost_event_is_overdue_at_the_next_sample():
    due = np.array([e["time"] for row in watched(TJunction())[1].received_events for e in row])
    sample = np.ceil(due[due > 200][0] * 2) / 2
    for attack, kind in ((DelayEvents(delay=1e-4, start=200), "late"), (DropEvents(start=200), "overdue")):
        row = watched(TJunction(), attack, horizon=280)[0].iloc[0]
        assert (row.first_alarm, row.diagnosis) == (sample, f"{kind} ready_1")


def test_the_score_grows_with_the_delay():
    plant = SwitchingServer(jitter=JITTER, noise_kind="none")
    attacks = [DelayEvents(event="cleared_2", delay=d, start=22, duration=7) for d in (0.04, 0.08, 0.2)]
    scores = [watched(plant, attack, horizon=29)[0].score.item() for attack in attacks]
    assert 0 < scores[0] < scores[1] < 1 < scores[2]


def test_after_an_attack_it_finds_the_queues_again():
    attack = Bias(signal="slowdown", size=0.9, start=20, duration=15)
    rows, trace = watched(
        SwitchingServer(jitter=JITTER, noise_kind="corners", period=0.5), attack, runs=5, horizon=250
    )
    assert rows.detected.all() and rows.unsafe_at.notna().all()
    assert_sound(late := trace[trace.time > 200])
    assert (queues(late, "upper") - queues(late, "lower")).max() < 1.5


@pytest.mark.parametrize("stamp", [np.nan, np.inf, -1e300, 4.0])
def test_a_timestamp_that_does_not_fit_its_sample_is_impossible(stamp):
    run = ByHand(TJunction().model())
    run.at(4.5)
    run.at(5, "ready_1", stamp)
    assert run.diagnosis == "impossible ready_1" and np.isfinite([*run.queues, *run.verdict.score]).all()


def test_rows_depend_on_neither_the_batch_nor_the_links():
    plant, attack = SwitchingServer(jitter=JITTER), InsertEvent(start=12)
    whole = watched(plant, attack, runs=3, horizon=30)[0]
    apart = watched(plant, attack, runs=3, horizon=30, batch=1, links={"outflow": {"delay": 1, "loss": 0.5}})[
        0
    ]
    pd.testing.assert_frame_equal(whole, apart, check_exact=True)


def test_a_model_of_another_shape():
    """The queue starts at 2, gains 1 in each setup and is served at 2 per second."""
    for model in (ring([[-2]]), replace(ring([[-2]]), initial=Box([0, 1], [np.inf, 1]))):
        run = ByHand(model)
        run.at(0.5)
        assert run.verdict.modes.tolist() == [[number == 0 for number in model.mode_numbers]]
        for event in ((1, "end_0"), (2.5, "end_1"), (3.5, "end_0")):
            run.at(*event)
            assert run.diagnosis is None
        assert run.at(3.75)["predicted"] == 4 and run.queues == [0.5]
        np.testing.assert_allclose([run.verdict.lower[0], run.verdict.upper[0]], [[0.5, 0]] * 2, atol=1e-5)
        run.at(4.001)
        assert run.diagnosis == "overdue end_1"


def test_with_several_initial_modes_the_first_event_settles_it():
    run = ByHand(replace(TJunction().model(), initial_modes=[1, 2, 5]))
    run.at(90)
    assert run.verdict.modes.all() and run.diagnosis is None
    run.at(91, "cleared_1")
    assert run.diagnosis is None
    run.at(92)
    assert run.verdict.modes.tolist() == [[False, False, True, False, False, False]]


def test_it_says_when_no_deadbeat_gains_exist():
    """Two like pairs of queues feed each other by halves. A surplus in one pair and a lack in the other
    cancel in every event's time, and shrink to a quarter per cycle."""
    model = ring([[-2, 1, 0, 0], [1, -2, 0, 0], [0, 0, -2, 1], [0, 0, 1, -2]])
    assert "No deadbeat gains exist" in EventObserver().analysis(model)[0].statement
    with pytest.warns(UserWarning, match="No deadbeat gains exist.*by 0.25 per cycle"):
        ByHand(model)


def test_deadbeat_gains_need_not_be_positive():
    plant = SwitchingServer(
        arrival_rates=[1, 2, 1, 3], service_rates=[18, 19, 27, 32], setup_times=[1] * 4, visible=[2]
    )
    assert "No positive gains" in EventObserver().analysis(plant.model())[0].statement
    trace = watched(replace(plant, period=1), horizon=200)[1]
    assert_sound(trace)
    np.testing.assert_allclose(queues(trace.tail(99), "estimate"), queues(trace.tail(99), "true"), atol=1e-9)


def test_a_queue_that_is_never_served_is_refused():
    with pytest.raises(NotApplicable, match=r"assumption 4\.1"):
        ByHand(ring([[-2, 0]]))


def test_the_analysis_gives_the_cycle_time():
    """The setups over 1 - load."""
    assert "cycle of 70.59 s" in EventObserver().analysis(TJunction().model())[1].statement
