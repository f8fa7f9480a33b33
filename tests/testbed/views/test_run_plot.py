"""What the picture of a run shows, and the view of it that zooms."""

import base64
import json

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from matplotlib.colors import to_rgba

import testbed
from attacks import Bias
from experiments.report.page import Page, Section, write_page
from testbed.model import AffineMap, Box, Expression, Mode, Model, Noise, Polyhedron, Region, Signal
from testbed.views.figures.catalog import pictures_of
from testbed.views.figures.run import example, safety, zoom
from testbed.views.figures.run.chart import Chart, Curve, Moment, Pen, Plot
from testbed.views.figures.run.curves import thinned
from testbed.views.figures.run.ranges import runs_away_after
from testbed.views.figures.ticks import PlainNumbers, RoundTicks
from testbed.views.stored import Stored
from tests.experiments.test_report import Scripted, run, words
from tests.testbed.views.legibility import grey

slow = pytest.mark.slow
SAFE_SETS = {
    "none": lambda size: [],
    "box": lambda size: [Polyhedron.at_least([2, 0], 4 * size), Polyhedron.at_most([1, 0], -2 * size)],
    "when": lambda size: [Polyhedron.of(Box([0.5 * size, 3], [np.inf, 6]))],
    "slanted": lambda size: [Polyhedron.at_least([1, -2], 1)],
}


class Drift(testbed.Plant):
    """x grows by the factor `growth` in each second, plus the input. The other state is the time."""

    horizon = 80.0

    def __init__(self, growth=0.5, safe="box", size=1.0):
        self.growth, self.safe, self.size = growth, safe, size

    def model(self):
        flow = AffineMap(A=np.diag([self.growth, 1]), B=[[1.0], [0.0]], c=[0, 1])
        return Model(
            period=1.0,
            states=[Signal("x", "m"), Signal("clock", "s")],
            sensors=[Signal("x", "m")],
            inputs=[Signal("push", "N")],
            input_range=Box([-1], [1]),
            C=[[1, 0]],
            modes=[Mode(1, "only", flow, Box.everywhere(2))],
            initial=Box.around([0, 0]),
            initial_modes=[1],
            process_noise=Noise([0.01 * self.size, 0], "uniform"),
            sensor_noise=Noise([0.01 * self.size], "uniform"),
            unsafe=SAFE_SETS[self.safe](self.size),
        )

    def simulation(self, batch):
        return testbed.DiscreteSimulation(batch, np.zeros(2), 1)


class Wider(Scripted):
    def __init__(self, by):
        super().__init__(sets=True)
        self.by = by

    def watch(self, batch):
        monitor = super().watch(batch)
        step = monitor.step

        def widened(seen):
            (verdict := step(seen)).upper += self.by
            return verdict

        monitor.step = widened
        return monitor


def traced(**settings):
    return run(**{"plant": Drift(), "attack": Bias(signal="x", start=20), "runs": 1, "traces": 1} | settings)


def record(results):
    return example.stored_run(Stored(results), 0, 0)


def lines(figure):
    return {line.get_label(): line for axes in figure.axes for line in axes.lines}


@slow
@pytest.mark.parametrize(("signal", "stepping"), [("x", "measured x"), ("push", "applied push")])
def test_nothing_rises_before_a_step(signal, stepping):
    horizon = 200 if signal == "x" else 9000  # which is thinned
    attack = Bias(signal=signal, size=1, start=127)
    drawn = lines(traced(attack=attack, detectors={"d": Scripted(at=127)}, horizon=horizon).plot())
    for label, before in [(stepping, 0), (f"added to {signal}", 0), ("score", 0.5)]:
        x, y = drawn[label].get_path().vertices.T
        first = np.argmax(y > before + 0.1)
        assert x[first - 1] == x[first] == 127
    assert "command push" in drawn and ("applied push" in drawn) == (signal == "push")


@slow
@pytest.mark.parametrize(("safe", "size"), [("box", 1.0), ("box", 1e-9), ("none", 1.0)])
def test_an_unstable_run_keeps_its_axes_near_the_safe_set(safe, size):
    results = traced(plant=Drift(2.0, safe, size), attack=None)
    figure, x = results.plot(), results.traces["true.x"]
    low, high = (axes := figure.axes[0]).get_ylim()
    assert x.abs().max() > 1e9 * size and high - low < 10 * size
    left = results.traces["time"][~(x.between(low, high) & results.traces["measured.x"].between(low, high))]
    assert any(label.startswith(f"off the axes from {left.min():g} s") for label in words(axes))
    limits = sorted(line.get_ydata()[0] for line in axes.lines if line.get_label() == "safety limit")
    assert limits == ([-2 * size, 2 * size] if safe == "box" else [])
    assert all(low < limit < high for limit in limits)
    assert figure.axes[1].get_ylim()[1] > results.traces["true.clock"].max()


@slow
def test_a_limit_that_holds_at_times_is_shaded_then_and_one_on_several_states_gets_a_plot():
    plot = example.run_chart(record(traced(plant=Drift(safe="when")))).plots[0]
    assert [(shade.between, shade.spans.tolist()) for shade in plot.shades] == [((0.5, np.inf), [[3, 7]])]

    results = traced(plant=Drift(safe="slanted"))
    trace, plot = results.traces, example.run_chart(own := record(results)).plots[2]
    assert (plot.title, plot.shades[0].between) == ("x - 2 clock", (1, np.inf))
    assert plot.curves[0].y == pytest.approx(trace["true.x"] - 2 * trace["true.clock"])

    circle = Expression("-", Expression("+", Expression("^", "x", 2), Expression("^", "clock", 2)), 9)
    (face,) = Region([Expression("*", -1, circle)]).faces
    own.setup["unsafe"] = [[{"steps": json.loads(json.dumps(face.steps))}]]
    (zone,) = safety.zones(own)
    assert (zone.name, zone.low, zone.high) == ("x^2 + clock^2", 9, np.inf)
    assert zone.entered.tolist() == (np.hypot(trace["true.x"], trace["true.clock"]) > 3).tolist()


@slow
def test_bands_are_opaque_and_differ_in_grey_and_no_key_has_an_alarms_marker():
    results = run(detectors={"a": Wider(1), "b": Wider(2), "c": Wider(3), "d": Wider(3)}, runs=1, traces=1)
    bands = [
        c for c in results.plot("estimates", signals="h0").axes[0].collections if "bounds" in c.get_label()
    ]
    assert [band.get_label() for band in bands] == ["c, d bounds", "b bounds", "a bounds"]
    colours = [to_rgba(band.get_facecolor()[0]) for band in bands]
    assert [colour[3] for colour in colours] == [1, 1, 1] and np.diff([*map(grey, colours)]).max() < -0.15
    figure = results.plot()
    assert sum(line.get_marker() == "v" for line in figure.findobj(lambda a: hasattr(a, "get_marker"))) == 4


@settings(derandomize=True, deadline=None, max_examples=25, phases=[Phase.generate])
@given(st.floats(-20, 20), st.integers(50, 400), st.integers(0, 2**32 - 1))
def test_only_exponential_growth_runs_away(decades, start, seed):
    time = np.arange(1000.0)
    noise, after = 1e-6 * np.random.default_rng(seed).uniform(-1, 1, 1000), np.maximum(time - start, 0)

    def found(x):
        return runs_away_after(time, 10**decades * (x + noise))

    for tame in (
        0 * time,
        after > 0,
        after,
        1e-6 * after,
        after**2,
        1 - np.exp(-after / 30),
        np.sin(after / 7),
    ):
        assert found(tame) == np.inf
    for wave in (1, np.cos(after / 3)):  # a decade takes 23 samples
        assert start - 60 < found(1e-6 * np.expm1(after / 10) * wave) < start + 70


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(1, 99_990), st.integers(0, 2**32 - 1))
def test_thinning_leaves_a_step_and_a_spike_where_they_are(place, seed):
    noise = np.random.default_rng(seed).uniform(-1, 1, 100_000)
    assert {place - 1, place} <= set(thinned(noise + 9 * (np.arange(100_000) >= place)))
    assert {place, place + 1} <= set(thinned(noise + 9 * (np.arange(100_000) == place)))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e3), st.integers(-30, 30), st.integers(2, 9))
def test_ticks_lie_inside_and_their_labels_say_where(low, span, power, most):
    low, high = low * 10.0**power, (low + span) * 10.0**power
    ticks = RoundTicks(most, (low, high))()
    read = [float(label.replace("\N{MINUS SIGN}", "-")) for label in PlainNumbers().format_ticks(ticks)]
    assert 2 <= len(ticks) <= max(most + 1, 5) and read == pytest.approx(ticks, rel=1e-14, abs=0)
    assert low - 1e-6 * (high - low) <= ticks[0] < ticks[-1] <= high + 1e-6 * (high - low)


def test_the_page_gets_a_long_runs_own_samples_and_all_near_an_alarm():
    time = 0.1 * np.arange(400_000)
    y = 1e9 + np.random.default_rng(0).normal(size=len(time))
    plot = Plot("y", 1, curves=[Curve("y", time, y, Pen())], moments=[Moment("alarm", time[5000], Pen())])
    data = json.loads(json.dumps(zoom.zoom_data(Chart("", 0, time[-1], [plot])), allow_nan=False))
    (curve,) = data["plots"][0]["curves"]
    times, values = (
        np.frombuffer(base64.b64decode(data["arrays"][curve[key]["array"]][1])) for key in ("time", "y")
    )
    kept = np.searchsorted(time, times)
    assert data["thinned"] and len(kept) < 300_000 and values.tolist() == y[kept].tolist()
    assert {*range(4900, 5100), y.argmin(), y.argmax()} <= set(kept)


@slow
def test_in_a_browser_the_values_are_the_traces_and_mouse_and_fingers_zoom(tmp_path):
    api = pytest.importorskip("playwright.sync_api")
    from tests.experiments.test_browser import launched

    results = traced()
    picture, trace = pictures_of(Stored(results))["example_run"], results.traces.set_index("time")
    path = write_page(tmp_path, Page("", "", sections=[Section("", [picture])]))
    with api.sync_playwright() as driver:
        page = launched(driver).new_page(viewport={"width": 700, "height": 900}, has_touch=True)
        page.on("pageerror", (errors := []).append)
        page.goto(path.as_uri())
        box = page.locator(".zoom-plot").first.bounding_box()
        y, touches = box["y"] + 30, page.context.new_cdp_session(page)

        def x(share):
            return box["x"] + 58 + share * (box["width"] - 68)

        def shown():
            page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
            status = page.inner_text(".zoom-status").split()
            return (float(status[0]), float(status[3])) if status[0] != "Drag" else (-0.64, 80.64)

        def read(share):
            page.mouse.move(x(share), y)
            time, *rest = page.inner_text(".zoom-values").splitlines()
            return float(time.removesuffix(" s")), dict(line.split(": ") for line in rest)

        def touch(*steps):
            for k, shares in enumerate([*steps, []]):
                kind = "touchStart" if k == 0 else "touchMove" if shares else "touchEnd"
                points = [{"x": x(share), "y": y, "id": n} for n, share in enumerate(shares)]
                touches.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

        time, values = read(0.5)
        assert time == 40
        for kind in ("true", "measured"):
            assert float(values[f"{kind} x"]) == pytest.approx(trace[f"{kind}.x"][40], rel=1e-5)
        page.mouse.down()
        page.mouse.move(x(0.75), y, steps=3)
        page.mouse.up()
        assert shown() == pytest.approx((40, 60.3), abs=0.3) and read(0.5)[0] == 50
        page.get_by_role("button", name="Reset").click()
        assert shown() == (-0.64, 80.64)
        touch([0.4, 0.6], [0.3, 0.7], [0.1, 0.9])
        assert shown() == pytest.approx((29.8, 50.2), abs=0.4)
        touch([0.8], [0.6], [0.3])
        assert shown() == pytest.approx((40, 60.3), abs=0.6) and not errors
