"""What the FMI standard lets an FMU do, tried on one that is compiled from probe_fmu.c."""

import functools
import shutil
import subprocess
import zipfile
from fractions import Fraction
from pathlib import Path

import fmpy
import numpy as np
import pytest

import testbed
from attacks import Bias
from plants import FMU
from testbed import ConfigError
from tests.support import simulate

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler"),
    pytest.mark.filterwarnings("ignore::testbed.errors.StudyWarning"),
]
both = pytest.mark.parametrize("version", [2, 3])

END, END_DISCARDED, DISCARD, FAIL, RETURN, STALL, REFUSE, NOT_A_NUMBER = range(1, 9)
VARIABLES = {
    "x": "output",
    "u": "input",
    "point": "local",
    "length": "local",
    "at": "parameter",
    "act": "parameter",
    "given": "input",
    "taken": "output",
}
ITEMS = '<Item name="off" value="1"/><Item name="slow" value="2"/><Item name="fast" value="6"/>'
GEAR = {
    2: f'<SimpleType name="Gear"><Enumeration>{ITEMS}</Enumeration></SimpleType>',
    3: f'<EnumerationType name="Gear">{ITEMS}</EnumerationType>',
}
ENUMERATION = 'Enumeration declaredType="Gear"'


@pytest.fixture(scope="module")
def probe(tmp_path_factory):
    """Makes an FMU whose variables `given` and `taken` are of the type `kind`."""

    @functools.cache
    def library(flags):
        target = tmp_path_factory.mktemp("library") / "probe"
        source = Path(__file__).with_name("probe_fmu.c")
        subprocess.run(["cc", "-shared", "-fPIC", *flags, "-o", target, source], check=True)
        return target

    def make(version, kind="Boolean", experiment='stopTime="4" stepSize="1"', interface="", flags=()):
        variables = ""
        for reference, (name, causality) in enumerate(VARIABLES.items()):
            tag = kind if name in ("given", "taken") else "Real" if version == 2 else "Float64"
            keys = f'name="{name}" valueReference="{reference}" causality="{causality}" variability='
            keys += '"fixed"' if causality == "parameter" else '"discrete"'
            variables += (
                f"<ScalarVariable {keys}><{tag}/></ScalarVariable>" if version == 2 else f"<{tag} {keys}/>"
            )
        token = "guid" if version == 2 else "instantiationToken"
        xml = f"""<fmiModelDescription fmiVersion="{version}.0" modelName="probe" {token}="probe">
            <CoSimulation modelIdentifier="probe" {interface}/>
            <TypeDefinitions>{GEAR[version]}</TypeDefinitions><DefaultExperiment {experiment}/>
            <ModelVariables>{variables}</ModelVariables><ModelStructure/></fmiModelDescription>"""
        file = tmp_path_factory.mktemp("fmu") / "probe.fmu"
        platform = fmpy.platform if version == 2 else fmpy.platform_tuple
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("modelDescription.xml", xml)
            archive.write(library(flags), f"binaries/{platform}/probe{fmpy.sharedLibraryExtension}")
        return file

    return make


def acting(file, act, at, **keys):
    """The row and the values of x of a run in which the FMU does this at that time."""
    results = simulate(FMU(file=file, parameters={"act": act, "at": at}, **keys), runs=1)
    return results.runs.iloc[0], results.traces["true.x"].tolist()


@both
def test_it_loads_without_the_optional_functions_and_takes_real_signals_by_default(probe, version):
    plant = FMU(file=probe(version))
    assert [signal.name for signal in (*plant.model().sensors, *plant.model().inputs)] == ["x", "u"]
    assert simulate(plant, runs=1).traces["true.x"].tolist() == [0, 1, 2, 3, 4]


@both
def test_a_missing_function_that_is_needed_is_named(probe, version):
    with pytest.raises(ConfigError, match=f"has no function fmi{version}DoStep"):
        FMU(file=probe(version, flags=("-DNO_STEP",))).model()
    with pytest.raises(ConfigError, match="has no function fmi3SetInt16"):
        FMU(file=probe(3, "Int16"), inputs=["given"]).model()


@both
@pytest.mark.parametrize("act", [END, END_DISCARDED])
@pytest.mark.parametrize(("at", "samples"), [(0.5, [0]), (2.5, [0, 1, 2]), (3, [0, 1, 2, 3])])
def test_an_fmu_that_asks_to_end_keeps_every_sample_that_it_reached(probe, version, act, at, samples):
    row, x = acting(probe(version), act, at)
    assert (row.status, x) == ("ended", samples)
    assert f"asked to end at {at} s" in row.error and "horizon" in row.error


@both
def test_asking_to_end_at_the_horizon_is_a_whole_run(probe, version):
    row, x = acting(probe(version), END, 4)
    assert (row.status, x) == ("ok", [0, 1, 2, 3, 4])


@both
def test_harm_in_a_step_that_is_cut_short_counts(probe, version):
    row, x = acting(probe(version), END, 2.5, safe="x <= 2.25")
    assert (row.status, row.unsafe_at, x) == ("ended", 3, [0, 1, 2, 2.5])
    for limit in (1.5, 2.75):
        assert acting(probe(version), END, 2.5, safe=f"x <= {limit}")[1] == [0, 1, 2]


def test_a_step_that_returns_early_is_completed(probe):
    row, x = acting(probe(3), RETURN, 2.25)
    assert (row.status, x) == ("ok", [0, 1, 2, 3, 4])
    row, x = acting(probe(3), STALL, 2.25)
    assert (row.status, x) == ("diverged", [0, 1, 2]) and "returned early" in row.error


@both
@pytest.mark.parametrize(("act", "cause"), [(DISCARD, "(discard)"), (FAIL, "(error)")])
def test_a_failed_step_gives_the_formatted_message(probe, version, act, cause):
    row, _ = acting(probe(version), act, 2.5)
    message = '"x is 2.50 in tank #4, 100% full"' if version == 2 else '"x is 100% spent"'
    assert row.status == "diverged" and "step from 2 s" in row.error
    assert row.error.endswith(f"{cause}. It logged: {message}")


def test_a_discarded_step_has_failed_if_the_fmu_cannot_be_asked(probe):
    row, _ = acting(probe(2, flags=("-DNO_STATUS",)), END, 2.5)
    assert row.status == "diverged" and "(discard). It logged" in row.error


def test_each_run_gets_its_own_message(probe):
    plant = FMU(file=probe(2), parameters={"act": FAIL, "at": 2})
    results = simulate(plant, Bias(signal="u", size={"low": 0, "high": 9}, start=0), runs=4, traces=4)
    rates = 1 + results.traces.groupby("run")["applied.u"].first()
    assert rates.nunique() == 4
    assert all(
        f"x is {2 * rate:.2f} in" in text for rate, text in zip(rates, results.runs.error, strict=True)
    )


@both
def test_a_failed_start_and_a_lost_state_give_the_message(probe, version):
    with pytest.raises(ConfigError, match=r'cannot start: .*It logged: "x is (0\.00 in tank|100% spent)'):
        acting(probe(version), REFUSE, 9)
    row, _ = acting(probe(version), NOT_A_NUMBER, 2)
    assert row.status == "diverged" and "'x' is nan. It logged" in row.error


@pytest.mark.parametrize(
    ("version", "kind", "values"),
    [
        *((v, "Boolean", {0.49: 0, 0.5: 1, -3: 0, 7: 1}) for v in (2, 3)),
        *((v, ENUMERATION, {-1: 1, 1.5: 2, 3.9: 2, 4: 6, 1e300: 6}) for v in (2, 3)),
        (
            2,
            "Integer",
            {2.5: 3, -2.5: -2, -2.6: -3, 0.49999999999999994: 0, 1e12: 2**31 - 1, -1e12: -(2**31)},
        ),
        (2, 'Integer min="-1" max="3"', {9: 3, -9: -1, 1.2: 1}),
        (3, "Int8", {128: 127, -129: -128}),
        (3, "UInt8", {256: 255, -1: 0}),
        (3, "Int64", {1e30: 2.0**63, -1e30: -(2.0**63), 2.0**40 + 0.5: 2**40 + 1}),
        (3, "UInt64", {1e30: 2.0**64, -1: 0}),
        (3, "Float32", {0.1: float(np.float32(0.1)), 1e300: float(np.finfo(np.float32).max)}),
    ],
)
def test_an_input_takes_the_nearest_value_that_it_has(probe, version, kind, values):
    commands = [*values, 0]

    class Listed(testbed.Controller):
        def command(self, seen):
            return [[commands[round(seen.time)]]]

    plant = FMU(
        file=probe(version, kind), inputs=["given"], control=lambda batch: Listed(), safe="taken >= 0"
    )
    taken = simulate(plant, runs=1, horizon=len(values)).traces["true.taken"]
    assert taken.tolist()[1:] == list(values.values())


@both
def test_a_boolean_is_commanded_attacked_and_measured(probe, version):
    control = {"kp": {"given": {"x": 1}}, "setpoint": {"x": 3}}
    plant = FMU(file=probe(version), sensors=["x", "taken"], inputs=["given"], control=control)
    results = simulate(plant, Bias(signal="given", size=-1, start=1, duration=1), runs=1)
    assert results.traces["command.given"].tolist() == [1, 1, 1, 0, 0]
    assert results.traces["measured.taken"].tolist() == [0, 1, 0, 1, 0]


def test_discrete_variables_get_clear_messages(probe):
    with pytest.raises(ConfigError, match=r"parameters\.given: should be one of 1, 2, 6, not 3"):
        FMU(file=probe(2, ENUMERATION), parameters={"given": 3})
    with pytest.raises(ConfigError, match="Put a name such as 'on' in quotes"):
        FMU(file=probe(2), inputs=[True])
    for safe, warned in (("taken < 1", True), ("taken <= 0", False), ("x < 1", False)):
        assert any("< means <=" in line for line in FMU(file=probe(2), safe=safe).remarks()) == warned


def test_the_period_is_a_multiple_of_the_internal_step(probe):
    def plant(experiment="", **keys):
        return FMU(file=probe(3, experiment=experiment, interface='fixedInternalStepSize="0.1"'), **keys)

    assert plant().model().period == 0.1
    assert plant('stepSize="0.7"').model().period == 0.7
    assert plant(period=3 * 0.1).model().period == 0.3
    for step, period in ((0.25, 0.3), (0.002, 0.1)):
        moved = plant(f'stepSize="{step}"')
        assert moved.model().period == period and f"The period is {period} s" in moved.remarks()[0]
    for period, choices in ((0.25, "0.2 or 0.3"), (0.01, "0.1")):
        with pytest.raises(ConfigError, match=f"period: .*fixedInternalStepSize.*such as {choices}, not"):
            plant(period=period)


@pytest.mark.parametrize(
    ("version", "start"), [(2, "1/10"), (3, "-1/3"), (2, "864001/10"), (3, "1700000000123/1000")]
)
def test_communication_points_are_the_floats_nearest_to_the_exact_times(probe, version, start):
    start = Fraction(start)
    for period in (Fraction(1, 10), Fraction(1, 30), Fraction(1, 1024), Fraction(1, 10**7)):
        file = probe(version, experiment=f'startTime="{float(start)}"')
        plant = FMU(file=file, sensors=["point", "length"], period=float(np.nextafter(float(period), 1)))
        trace = simulate(plant, runs=1, horizon=float(12 * period)).traces[1:]
        assert trace["true.point"].tolist() == [float(start + k * period) for k in range(12)]
        assert set(trace["true.length"]) == {float(period)}
    file = probe(
        version, experiment=f'startTime="{float(start)}" stopTime="{float(start + Fraction(3, 10))}"'
    )
    assert FMU(file=file, period=0.1).horizon == 0.3
