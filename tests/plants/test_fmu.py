"""Real FMUs, built with pythonfmu and pythonfmu3, against closed forms."""

import gc
import io
import subprocess
import sys
import tempfile
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import testbed
from attacks import Bias, Covert, Eigenvector, ForceMode, UnderThreshold, ZeroDynamics
from experiments.cli import main
from plants import FMU
from plants.fmu import archive
from testbed import ConfigError, Link
from testbed.detectors import Always, Pca, Var
from testbed.errors import StudyWarning
from tests.support import simulate

pytestmark = pytest.mark.slow

SOURCE = """
import math
from pythonfmu import DefaultExperiment, Fmi2Causality, Fmi2Initial, Fmi2Slave, Fmi2Variability, Real
from pythonfmu import Boolean, Integer

class Tank2(Fmi2Slave):
    '''dx/dt = -x / tau + gain (u + feed). It gives up if u > 100 or after `last`, and fails if u < -100.'''

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.default_experiment = DefaultExperiment(start_time=2.0, stop_time=6.0, step_size=0.1)
        self.x, self.u, self.feed, self.clock = 1.0, 0.0, 0.25, 2.0
        self.tau, self.gain, self.on, self.last = 2.0, 1, True, 1e9
        fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        self.register_variable(Real("x", causality=Fmi2Causality.output, initial=Fmi2Initial.exact))
        self.register_variable(Real("u", causality=Fmi2Causality.input))
        self.register_variable(Real("feed", causality=Fmi2Causality.input))
        self.register_variable(Real("last", **fixed))
        self.register_variable(Integer("gain", **fixed))
        self.register_variable(Boolean("on", **fixed))
        for name, key, kind in (("tank.tau", "tau", fixed), ("tank.clock", "clock", {})):
            read, write = (lambda k=key: getattr(self, k)), (lambda v, k=key: setattr(self, k, v))
            self.register_variable(Real(name, getter=read, setter=write, **kind), nested=False)

    def do_step(self, time, step):
        if self.u < -100:
            raise ValueError("dry")
        a = math.exp(-step / self.tau)
        self.x = a * self.x + self.tau * (1 - a) * self.on * self.gain * (self.u + self.feed)
        self.clock = time + step
        if self.u > 100:
            self.log("100% spent, 5%s %n")
        return self.u <= 100 and time <= self.last
"""
TO_FMI_3 = {
    "pythonfmu": "pythonfmu3",
    "Fmi2": "Fmi3",
    "Real": "Float64",
    "Integer": "Int32",
    "Tank2": "Tank3",
}
A = np.exp(-0.1 / 2)
B = 2 * (1 - A)
PI = {"kp": {"u": {"x": 1.5}}, "ki": {"u": {"x": 0.8}}, "setpoint": 2.0}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, text = tmp_path_factory.mktemp("fmus"), SOURCE
    for old, new in TO_FMI_3.items():
        text = text.replace(old, new)
    for version, tool, source in ((2, "pythonfmu", SOURCE), (3, "pythonfmu3", text)):
        (folder / f"tank{version}.py").write_text(source)
        command = [sys.executable, "-m", tool, "build", "-f", f"tank{version}.py"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return {version: folder / f"Tank{version}.fmu" for version in (2, 3)}


@pytest.fixture(params=[2, 3], ids=["fmi2", "fmi3"])
def file(request, files):
    return files[request.param]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Lists the folders into which FMUs are unpacked."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return lambda: list(tmp_path.glob("testbed-fmu-*"))


def altered(file, folder, xml=(), entries=lambda found: found):
    with zipfile.ZipFile(file) as source:
        found = {name: source.read(name) for name in source.namelist()}
    for old, new in dict(xml).items():
        assert old.encode() in found["modelDescription.xml"]
        found["modelDescription.xml"] = found["modelDescription.xml"].replace(old.encode(), new.encode())
    with zipfile.ZipFile(folder / "altered.fmu", "w") as target:
        for name, content in entries(found).items():
            target.writestr(name, content)
    return folder / "altered.fmu"


class Proportional(testbed.Controller):
    def __init__(self, batch):
        self._runs = batch.size

    def command(self, seen):
        return np.hstack([-3 * seen.measured, np.zeros((self._runs, 1))])


def test_the_defaults_come_from_the_fmu(file):
    trace = simulate(FMU(file=file, sensors=["x", "tank.clock"]), runs=1).traces
    time = np.arange(41) / 10
    np.testing.assert_allclose(trace.time, time)
    np.testing.assert_allclose(trace["measured.tank_clock"], 2 + time)
    np.testing.assert_allclose(trace["true.x"], 0.5 + 0.5 * np.exp(-time / 2))
    model = FMU(file=file).model()
    assert [[s.name for s in kind] for kind in (model.sensors, model.inputs)] == [["x"], ["u", "feed"]]


def test_the_closed_loop_with_delays_saturation_and_a_bias_follows_its_recursion(file):
    plant = FMU(file=file, inputs={"u": {"range": [-1, 1.4]}, "feed": None}, control=PI, safe="x <= 2.3")
    links = {"x": Link(delay=0.2), "actuators": Link(delay=0.1)}
    results = simulate(plant, Bias(signal="x", size=-0.7, start=2), links=links, runs=1, horizon=8)
    x, sent, z = [1.0], [1.4], 0.0  # the link starts from the command for x = 1
    for k in range(80):
        error = 2 - (x[max(k - 2, 0)] - 0.7 * (k - 2 >= 20))
        wanted = 1.5 * error + z
        sent.append(min(wanted, 1.4))
        z += 0.08 * error * (wanted <= 1.4 or error < 0)
        x.append(A * x[k] + B * (sent[k] + 0.25))
    assert max(sent) == 1.4 and max(x) > 2.3
    np.testing.assert_allclose(results.traces["true.x"], x, rtol=1e-12)
    assert results.runs.unsafe_at.item() == pytest.approx(np.argmax(np.array(x) > 2.3) / 10)


@settings(derandomize=True, max_examples=5, deadline=None)
@given(st.sampled_from([2, 3]), st.floats(0.2, 9), st.floats(-5, 5), st.integers(-3, 3), st.booleans())
def test_parameters_and_start_values_reach_the_fmu(files, version, tau, x0, gain, on):
    values = {"tank": {"tau": tau}, "x": x0, "gain": gain, "on": on, "u": 0.5}
    trace = simulate(FMU(file=files[version], parameters=values, period=0.5), runs=1).traces
    rest = tau * on * gain * 0.75
    np.testing.assert_allclose(trace["true.x"], rest + (x0 - rest) * np.exp(-trace.time / tau), atol=1e-12)


def test_a_python_controller_closes_the_loop_and_is_stored_by_name(files):
    study = testbed.Study(plant=FMU(file=files[2], control=Proportional), detectors=[Always()], runs=1)
    for again in (study, testbed.Study.from_config(study.config())):
        np.testing.assert_allclose(again.run(workers=1).traces["true.x"], (A - 3 * B) ** np.arange(41))
    with pytest.raises(ConfigError, match=r"plant\.control: it should return a testbed\.Controller"):
        simulate(FMU(file=files[2], control=lambda batch: None))


def test_a_studys_pid_is_the_key_control_and_leaves_other_inputs_at_their_start(files):
    pid = testbed.controllers.Pid(kp={"u": {"x": 1.5}}, reference={"x": 2})
    own = FMU(file=files[2], control={"kp": {"u": {"x": 1.5}}, "setpoint": {"x": 2}})
    traces = simulate(FMU(file=files[2]), controller=pid, runs=1).traces
    assert traces.drop(columns="reference.x").equals(simulate(own, runs=1).traces)
    assert set(traces["applied.feed"]) == {0.25}


def test_the_safety_limit_can_name_a_variable_without_a_sensor(files):
    plant = FMU(file=files[2], safe=["tank.clock <= 325e-2 and x >= 0"])
    assert [sensor.name for sensor in plant.model().sensors] == ["x"]
    assert simulate(plant, runs=1).runs.unsafe_at.item() == 1.3


def test_learned_detectors_catch_a_bias(files):
    plant = FMU(file=files[2], noise=0.02, control=PI, parameters={"x": 2, "u": 0.75})
    runs = simulate(
        plant, Bias(signal="x", size=0.2, start=2), [Var(), Pca()], runs=10, training_runs=20
    ).runs
    assert runs.detected.all() and runs.delay.max() <= 0.2 and runs.false_alarm.mean() <= 0.2


def test_an_fmu_that_ends_itself_has_the_rates_of_that_horizon(files):
    plant = FMU(file=files[2], noise=0.01, parameters={"last": 4.95})
    attack, keys = Bias(signal="x", size=1e-6, start=1), {"runs": 40, "training_runs": 10}
    with pytest.warns(StudyWarning, match="asked to end at 3 s.*horizon"):
        ended = simulate(plant, attack, [Var()], **keys).runs
    whole = simulate(plant, attack, [Var()], horizon=3, **keys).runs
    assert set(ended.status) == {"ended"} and 0 < whole.detected.mean() < 1
    columns = ["detected", "false_alarm", "delay"]
    pd.testing.assert_frame_equal(ended[columns], whole[columns], check_exact=True)


@pytest.mark.filterwarnings("ignore::testbed.errors.StudyWarning")
@pytest.mark.parametrize(
    ("version", "size", "status", "message"),
    [
        (2, 200, "ended", "100% spent, 5%s %n"),
        (3, 200, "diverged", "(discard)"),
        (2, -200, "diverged", "ValueError('dry')"),
        (3, -200, "diverged", "ValueError('dry')"),
    ],
)
def test_a_run_that_stops_says_why_and_leaves_the_others(files, version, size, status, message, scratch):
    attack = Bias(signal="u", size={"low": min(size, 0), "high": max(size, 0)}, start=1)
    results = simulate(FMU(file=files[version]), attack, runs=8, traces=8, horizon=2)
    beyond = results.traces.groupby("run")["applied.u"].agg(lambda u: u.abs().max() > 100).to_numpy()
    runs = results.runs
    assert beyond.any() and not beyond.all()
    assert runs.status.tolist() == np.where(beyond, status, "ok").tolist()
    assert (runs.detected[beyond].isna() == (status == "diverged")).all()
    assert (runs.stopped_at[beyond] == (1.0 if status == "ended" else 1.1)).all()
    assert all(message in error for error in runs.error[beyond])
    assert not scratch()


def test_it_keeps_the_contract(file):
    testbed.check(FMU(file=file, noise=0.02, control=PI), horizon=1)


def test_a_sweep_from_the_command_line_gives_the_same_rows_with_two_workers(files, tmp_path):
    words = ["run", "plant=fmu", f"plant.file={files[2]}", "plant.noise=0.02", "detectors=[var]", "runs=4"]
    words += ["training_runs=8", "sweep.plant.parameters.tank_tau=[1,4]"]
    assert main([*words, "workers=2", "batch=3", f"out={tmp_path}/two"]) == 0
    two = testbed.load(tmp_path / "two")
    one = testbed.Study.from_config(two.config).run(workers=1)
    pd.testing.assert_frame_equal(one.runs, two.runs, check_exact=True)
    last = two.traces.groupby("point")["true.x"].last()
    np.testing.assert_allclose(last, [0.25 + 0.75 * np.exp(-4), 1.0])


def test_nothing_is_left_after_an_error(files, scratch):
    class Broken(Proportional):
        def command(self, seen):
            if seen.time > 1:
                raise RuntimeError(f"{len(scratch())} folder")
            return super().command(seen)

    with pytest.raises(RuntimeError, match="1 folder"):
        simulate(FMU(file=files[2], control=Broken), runs=2)
    gc.collect()
    assert not scratch()


def test_an_fmu_that_allows_one_instance_needs_batches_of_one(files, tmp_path):
    flag = "canBeInstantiatedOnlyOncePerProcess="
    plant = FMU(file=altered(files[2], tmp_path, {f'{flag}"false"': f'{flag}"true"'}), noise=0.02)
    with pytest.raises(ConfigError, match=r"plant\.file: .*one instance per process.*batch=1"):
        simulate(plant, runs=2)
    runs = simulate(plant, detectors=[Var()], runs=2, batch=1, training_runs=1, horizon=20).runs
    assert runs.status.tolist() == ["ok", "ok"]


def test_units_and_limits_come_from_the_fmu(files, tmp_path):
    changes = {
        '<Real start="1"': '<Real unit="m" start="1"',
        '<Real start="0"': '<Real min="0" max="3" start="0"',
    }
    file = altered(files[2], tmp_path, changes)
    model = FMU(file=file).model()
    assert model.sensors[0].unit == "m"
    assert (model.input_range.lower[0], model.input_range.upper[0]) == (0, 3)
    with pytest.raises(ConfigError, match="limits, 0 to 3"):
        FMU(file=file, parameters={"u": 4})
    with pytest.raises(ConfigError, match="nothing is converted"):
        FMU(file=file, sensors={"x": "cm"})


def test_methods_that_need_equations_refuse(files):
    plant = FMU(file=files[2], noise=0.02)
    for name in sorted(set(testbed.detectors.__all__) - {"Always", "Estimator", "Pca", "Random", "Var"}):
        with pytest.raises(testbed.NotApplicable):
            simulate(plant, detectors=[getattr(testbed.detectors, name)()], runs=1)
    for kind in (Covert, Eigenvector, UnderThreshold, ZeroDynamics, ForceMode):
        with pytest.raises(testbed.NotApplicable):
            simulate(plant, kind(start=1), runs=1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sensors": ["tank.clok"]}, "sensors: unknown variable 'tank.clok'. Did you mean 'tank.clock'"),
        ({"sensors": []}, "sensors: should name at least one"),
        ({"sensors": ["x", "x"]}, "would both be the signal x"),
        ({"inputs": ["x"]}, "inputs: 'x' is not an input"),
        ({"parameters": {"gian": 1}}, "parameters.gian: .*Did you mean 'gain'"),
        ({"parameters": {"gain": 1.5}}, "whole number"),
        ({"parameters": {"gain": 2**31}}, "within the FMU's limits"),
        ({"parameters": {"tank.clock": 1}}, "takes no start value"),
        ({"parameters": {"tank.tau": 1, "tank_tau": 2}}, "a second time"),
        ({"safe": "xx <= 1"}, "safe: .*Did you mean 'x'"),
        ({"control": {"kd": 1}}, "control.kd: unknown key"),
    ],
)
def test_bad_keys_are_named(files, keys, message):
    with pytest.raises(ConfigError, match=message):
        FMU(file=files[2], **keys)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"xml": {"<CoSimulation": "<ModelExchange"}}, "model exchange only"),
        ({"xml": {"<ModelVariables>": "<"}}, "is not an FMU: its modelDescription.xml cannot be read"),
        ({"xml": {'stepSize="0.1"': ""}}, "plant.period: needs a value"),
        ({"entries": lambda found: {"a.txt": ""}}, "is not an FMU: it has no modelDescription.xml"),
        (
            {"entries": lambda found: {k.replace("64/", "16/"): v for k, v in found.items()}},
            "no binary for this",
        ),
        ({"entries": lambda found: found | {k: "" for k in found if "binaries" in k}}, "cannot be loaded"),
        ({"entries": lambda found: found | {"resources/../../x": ""}}, "leads out of its folder"),
        ({"entries": lambda found: found | {"/x": ""}}, "leads out of its folder"),
    ],
)
def test_a_bad_file_gets_a_message(files, tmp_path, capsys, scratch, changes, message):
    file = altered(files[2], tmp_path, **changes)
    assert main(["run", "plant=fmu", f"plant.file={file}", "detectors=[var]", f"out={tmp_path}/out"]) == 2
    assert message in capsys.readouterr().err
    assert not scratch() and not (tmp_path / "out").exists()


def test_other_files_and_archives_beyond_the_limit_are_refused(tmp_path, monkeypatch):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as target:
        target.writestr("zeros", bytes(10_001))
    monkeypatch.setattr(archive, "MOST_BYTES", 10_000)
    with pytest.raises(ConfigError, match="file: cannot read"):
        FMU(file=tmp_path / "a.fmu")
    for content, message in ((b"text", "no zip archive"), (packed.getvalue(), "unpacks to more than")):
        (tmp_path / "a.fmu").write_bytes(content)
        with pytest.raises(ConfigError, match=message):
            FMU(file=tmp_path / "a.fmu")


def test_fmpy_is_optional():
    code = "import sys, plants; assert 'fmpy' not in sys.modules\n"
    code += "sys.modules['fmpy'] = None; plants.FMU(file='a')"
    last = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr.splitlines()[
        -1
    ]
    assert "ConfigError" in last and "hybrid-testbed[fmu]" in last
