"""Every packaged attack on every packaged plant, and every plant's experiment to its report."""

import contextlib
import functools

import numpy as np
import pandas as pd
import pytest

import testbed
from experiments.cli import main
from experiments.composition.catalog import Catalog
from experiments.composition.compose import compose
from testbed.config import build
from testbed.model import AffineMap, Box, Mode, Signal
from tests.support import ModelPlant, oven, simulate

PLANTS = {
    "train_gate": (["plant.x0=[40,1]"], 12),
    "sewer": ([], 7200),
    "switching_server": ([], 30),
    "t_junction": ([], 200),
    "power_grid": ([], 1),
    "mass_spring": (["plant.hysteresis=0.001"], 12),
}
"""Settings, and a horizon in whose last three quarters the plant switches if it ever does."""
EXAMPLES = ("pendulum", "platoon", "quadruple_tank", "reactor", "thermostat")
QUEUES, HIDDEN = {"switching_server", "t_junction"}, {"sewer", "power_grid", "mass_spring"}

ON_A_SIGNAL = {
    "bias": lambda s, tau, period: s + 1,
    "ramp": lambda s, tau, period: s + 0.02 * tau,
    "pulse": lambda s, tau, period: s + (tau == 0),
    "sinusoid": lambda s, tau, period: s + np.sin(2 * np.pi * tau / (20 * period)),
    "scaling": lambda s, tau, period: 1.1 * s,
    "freeze": lambda s, tau, period: np.full(len(s), s[tau == 0][0]),
    "delay": lambda s, tau, period: s[np.maximum(np.arange(len(s)) - 10, 0)],
    "replay": lambda s, tau, period: np.resize(s[tau < 0], len(s)),
    "denial_of_service": lambda s, tau, period: s * np.nan,
}
"""What the docs say that the first sensor reads, from its honest value s and the time tau since the start."""
FALSE_DATA = {"added_noise", "policy", "eigenvector", "under_threshold", "covert", "zero_dynamics"}
SWITCHING = {"force_mode", "block_mode", "mode_sequence", "breaker"}
ON_EVENTS = {"drop_events", "delay_events", "insert_event"}
REFUSED = {
    "eigenvector": (QUEUES | {"sewer", "mass_spring"}, "eigenv"),
    "under_threshold": (set(PLANTS) - {"train_gate"}, "dynamics"),
    "covert": (QUEUES | {"sewer"}, "actuator|sensor|disturbance"),
    "zero_dynamics": (set(PLANTS), "zero|actuator|sensor"),
    "force_mode": ({"sewer"}, "switched"),
    "mode_sequence": ({"sewer"}, "switched"),
    "block_mode": ({"sewer", "power_grid"}, "switches"),
    "breaker": (set(PLANTS) - {"power_grid"}, "breakers"),
} | dict.fromkeys(ON_EVENTS, (HIDDEN, "observable events"))
ATTACKS = [*ON_A_SIGNAL, *sorted(FALSE_DATA | SWITCHING | ON_EVENTS)]
WITH_A_ZERO = ModelPlant(
    oven(
        inputs=[Signal("power")],
        input_range=Box([0], [0]),
        modes=[Mode(1, "", AffineMap([[0.9, 0.1], [0, 0.5]], [[1], [-7]]), Box.everywhere(2))],
        transitions=[],
    )
)


def built(group, *words):
    return build(compose(words).config[group])


@functools.cache
def unattacked(name):
    words, horizon = PLANTS[name]
    plant = built("plant", f"plant={name}", *words)
    return plant, simulate(plant, runs=1, horizon=horizon).traces


@functools.cache
def attack_config(name):
    return compose([f"attack={name}"]).config["attack"]


def test_the_tables_here_are_complete():
    catalog = Catalog(None)
    assert set(catalog.names("plant")) - {"fmu", "recording", *EXAMPLES} == set(PLANTS)  # two need files
    assert {name for name in catalog.names("attack") if not name.startswith("sewer_")} == {"none", *ATTACKS}


@pytest.mark.parametrize("attack_name", ATTACKS)
@pytest.mark.parametrize("plant_name", PLANTS)
@pytest.mark.slow
def test_an_attack_acts_as_documented_or_is_refused(plant_name, attack_name):
    (plant, honest), horizon = unattacked(plant_name), PLANTS[plant_name][1]
    start = horizon / 4
    attack = build(attack_config(attack_name) | {"start": start})
    refusing, reason = REFUSED.get(attack_name, ((), ""))
    if plant_name in refusing:
        with pytest.raises(testbed.NotApplicable, match=f"attack: does not fit this plant.*({reason})"):
            simulate(plant, attack, runs=1, horizon=horizon)
        return
    results = simulate(plant, attack, runs=1, horizon=horizon)
    trace, model = results.traces, plant.model()
    before, truth = trace.time < start, ["mode", *trace.filter(like="true.")]
    assert results.runs[["status", "attack_start"]].values.tolist() == [["ok", start]]
    pd.testing.assert_frame_equal(trace[before], honest[before], check_exact=True)
    injected = trace.filter(like="attack.").ne(0).any(axis=None)
    assert injected == (attack_name not in SWITCHING | ON_EVENTS)

    if attack_name in ON_A_SIGNAL:
        signal = model.sensors[0].name
        s = model.C[0] @ trace[[f"true.{x.name}" for x in model.states]].to_numpy().T
        s = s + model.D[0] @ trace[[f"true.{d.name}" for d in model.disturbances]].to_numpy().T
        clean = model.C[0] @ honest[[f"true.{x.name}" for x in model.states]].to_numpy().T
        clean = clean + model.D[0] @ honest[[f"true.{d.name}" for d in model.disturbances]].to_numpy().T
        s += honest[f"measured.{signal}"].to_numpy() - clean  # the noise is the same
        expected = ON_A_SIGNAL[attack_name](s, (trace.time - start).to_numpy(), model.period)
        np.testing.assert_allclose(trace[f"measured.{signal}"][~before], expected[~before], atol=1e-9)
    elif attack_name in SWITCHING:
        assert (trace["mode"] != honest["mode"]).any()
    elif attack_name in ON_EVENTS:
        pd.testing.assert_frame_equal(trace[truth], honest[truth])
        heard, usual = (
            [e["time"] for row in t.received_events[~before] for e in row] for t in (trace, honest)
        )
        late = [time + 1 for time in usual if time + 1 <= horizon]
        expected = {"drop_events": [], "delay_events": late, "insert_event": sorted([start, *usual])}
        assert usual and sorted(heard) == pytest.approx(expected[attack_name])
    elif attack_name == "covert":
        assert not trace[truth].equals(honest[truth])


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_plant_starts_safe(name):
    runs = simulate(name, None, [], runs=2, horizon=built("plant", f"plant={name}").period * 3).runs
    assert (runs.status == "ok").all() and runs.unsafe_at.isna().all()


@pytest.mark.parametrize("name", PLANTS)
def test_a_plants_experiment_runs_to_a_report(name, tmp_path):
    assert main(["run", f"experiment={name}", "runs=2", "limit=false", "workers=1", f"out={tmp_path}"]) == 0
    assert (tmp_path / "figures" / "example_run.png").exists()
    results = testbed.load(tmp_path)
    assert (results.runs.status == "ok").all()
    for panel in results.manifest["setups"]["0"]["panels"]:
        assert results.traces[[panel["x"], *panel["columns"]]].notna().any().all()


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.slow
def test_a_plant_keeps_the_contract(name):
    testbed.check(unattacked(name)[0], horizon=PLANTS[name][1])


@pytest.mark.parametrize(
    ("group", "name"),
    [("attack", name) for name in ATTACKS]
    + [("detectors", name) for name in Catalog(None).names("detectors")],
)
@pytest.mark.slow
def test_an_attack_or_detector_keeps_the_contract_on_the_first_plant_that_it_fits(group, name):
    component = built(group, f"{group}={name}")
    for plant, horizon in [
        *((unattacked(plant)[0], horizon / 2) for plant, (_, horizon) in PLANTS.items()),
        (WITH_A_ZERO, 9),
    ]:
        with contextlib.suppress(testbed.NotApplicable):
            return testbed.check(component if group == "attack" else component[name], plant, horizon)
    pytest.fail("it fits no plant")
