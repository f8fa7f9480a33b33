"""What a command line means, seen through `--cfg job`."""

import sys
from fractions import Fraction
from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.cli import main
from experiments.composition.catalog import GROUPS, Catalog, description
from experiments.composition.overrides import parse
from experiments.composition.yaml_text import parse_mapping

TRAIN = "experiment=train_gate"
MINE = ("--config-dir", "conf", "experiment=mine")
SLOPES = """\
# Slopes and starts.
defaults:
  - train_gate
  - _self_
plant: {noise: 0.05}
attack: {slope: 0.5, end: 150}
detectors:
  conflict: {delta: 4}
  extra: {_target_: testbed.detectors.Guard}
sweep:
  attack: {slope: [0.1, 0.2], start: [1, 2]}
  detectors.conflict.delta: [3, 5]
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def config(capsys):
    def config(*words):
        code = main(["run", *words, "--cfg", "job"])
        printed = capsys.readouterr()
        assert code == 0, printed.err
        return yaml.safe_load(printed.out) | {"notes": printed.err}

    return config


@pytest.fixture
def refusal(capsys):
    def refusal(*words):
        code = main(["run", *words])
        message = capsys.readouterr().err
        assert code == 2, message
        assert message.startswith("error: ")
        assert not Path("results").exists()
        return message

    return refusal


def write(text, name="experiment/mine.yaml", encoding="utf-8"):
    path = Path("conf", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding=encoding)


def test_the_published_experiment(config):
    job = config(TRAIN)
    assert list(job["detectors"]) == ["residual", "conflict", "conflict_paper", "guard"]
    assert job["detectors"]["conflict_paper"]["delta"] == 9
    assert (job["attack"]["slope"], job["plant"]["noise"]) == (0.02, 0.1)
    assert (job["runs"], job["horizon"], job["workers"], job["out"]) == (200, None, None, None)


@pytest.mark.parametrize(("group", "name"), [(g, name) for g in GROUPS for name in Catalog().names(g)])
def test_every_packaged_file_is_described_and_composes(config, group, name):
    assert description(Catalog().file(f"{group}/{name}.yaml"))
    if name in ("fmu", "recording"):  # these need a file
        return
    job = config(TRAIN, f"{group}={name}")
    if group == "detectors":
        assert list(job["detectors"]) == [name]


def test_values_need_no_plus_and_no_experiment(config):
    job = config("plant.noise=0.05", "plant=train_gate", "attack=bias", "detectors=guard", "++attack.size=2")
    assert (job["plant"]["noise"], job["attack"]["size"], list(job["detectors"])) == (0.05, 2, ["guard"])


def test_detectors_can_be_added_and_removed(config):
    job = config(TRAIN, "+detectors=chi2", "~detectors.conflict", "~detectors=residual")
    assert list(job["detectors"]) == ["conflict_paper", "guard", "chi2"]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("worker=2", "Did you mean 'workers'?"),
        ("experimnt=x", "Did you mean 'experiment'?"),
        ("experiment=traingate", "Did you mean 'train_gate'?"),
        ("experiment=gone.yaml", "no file gone.yaml"),
        ("plant=train", "Did you mean 'train_gate'?"),
        ("attack=rmap", "Did you mean 'ramp'?"),
        ("detectors=[guard,chi]", "Did you mean 'chi2'?"),
        ("detectors=guard,chi2", "detectors=[guard,chi2]"),
        ("plant.nois=1", "plant.nois: unknown key 'nois'. Did you mean 'noise'?"),
        ("attack=bias attack.slope=1", "attack.slope: unknown key"),
        ("attack=none attack.slope=1", "attack.slope: the attack is none"),
        ("attack=none sweep.attack.slope=[1]", "sweep.attack.slope: the attack is none"),
        ("detectors.chi2.x=1", "'chi2' is not selected"),
        ("detectors.gaurd.x=1", "Did you mean 'guard'?"),
        ("attack.slope=1,2", "sweep.attack.slope=1,2"),
        ("attack.slope=1 sweep.attack.slope=[2]", "both set and swept"),
        ("sweep.attack=[none,rmap]", "sweep.attack: unknown attack 'rmap'"),
        ("sweep.attack=[none,bias] attack.slope=1", "not a key of any option"),
        ("sweep.attack.slope=range(0,1,0)", "step other than zero"),
        ("sweep.attack.slope=range(0,1e9,1)", "limit"),
        ("sweep.attack.start=[1,2] attack.end=${attack.start}", "refers to the swept key attack.start"),
        ("sweep.seed=[1,2] attack.end=${runs} runs=${seed}", "refers to the swept key seed"),
        ("sweep.attack=[bias,ramp] horizon=${attack.start}", "refers to the swept key attack"),
        ("horizon=${nothing}", "horizon: Interpolation key 'nothing'"),
        ("plant.x0=[1,", "cannot read"),
        ("runs", "key=value"),
        ("workers=0", "workers: should"),
        ("out=", "out: should"),
        ("hydra.run.dir=x", "out=DIR"),
        ("--config-dir gone", "no folder gone"),
    ],
)
def test_bad_input_is_explained(refusal, words, expected):
    assert expected in refusal(TRAIN, *words.split())


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("++sweep.attack.slope=[0.01,0.02]", {"attack.slope": [0.01, 0.02]}),
        ("sweep.attack.slope=0.01,0.02", {"attack.slope": [0.01, 0.02]}),
        ("sweep.attack.slope=range(0.1,0.4,0.1)", {"attack.slope": [0.1, 0.2, 0.3]}),
        ("sweep.seed=range(3)", {"seed": [0, 1, 2]}),
        (
            "sweep.seed={from:1,to:3,points:2} sweep.seed.points=3",
            {"seed": {"from": 1, "to": 3, "points": 3}},
        ),
        ("sweep.paired={seed:[1,2],runs:[3,4]}", {"paired.seed": [1, 2], "paired.runs": [3, 4]}),
        ("sweep.plant=[train_gate] plant.noise=0", {"plant": [{"_target_": "plants.TrainGate", "noise": 0}]}),
        (
            "sweep.attack=none,bias,ramp attack.start=5 attack.size=2",
            {
                "attack": [
                    None,
                    {"_target_": "attacks.Bias", "start": 5, "size": 2},
                    {"_target_": "attacks.Ramp", "start": 5},
                ]
            },
        ),
    ],
)
def test_sweeps(config, words, expected):
    assert config(TRAIN, *words.split())["sweep"] == expected


def test_an_interpolation_beside_a_sweep_is_resolved(config):
    job = config(TRAIN, "horizon=50", "attack.end=${horizon}", "sweep.attack.start=[1,2]")
    assert job["attack"]["end"] == 50


@pytest.mark.parametrize("swap", ["attack=bias", "attack._target_=attacks.Bias"])
def test_a_swap_leaves_nothing_of_the_old_option(config, swap):
    write(SLOPES)
    job = config("attack.size=3", swap, *MINE)
    assert (job["attack"]["size"], job["attack"]["end"], job["plant"]["noise"]) == (3, None, 0.05)
    assert list(job["sweep"]) == ["attack.start", "detectors.conflict.delta"]
    assert "sweep.attack.slope is dropped" in job["notes"]


def test_swapping_to_none_and_to_other_detectors(config):
    write(SLOPES)
    job = config(*MINE, "attack=none", "detectors=[extra,chi2]")
    assert (job["attack"], list(job["detectors"]), job["sweep"]) == (None, ["extra", "chi2"], {})
    assert job["notes"].count("is dropped") == 3


def test_naming_the_same_option_keeps_its_settings(config):
    write(SLOPES)
    job = config(*MINE, "attack=ramp", "plant=train_gate", "detectors=conflict")
    assert (job["attack"]["end"], job["plant"]["noise"], job["detectors"]["conflict"]["delta"]) == (
        150,
        0.05,
        4,
    )
    assert (len(job["sweep"]), job["notes"]) == (3, "")


def test_a_typed_value_beats_the_experiments_sweep(config):
    write(SLOPES)
    job = config(*MINE, "attack.slope=0.3", "~sweep.detectors")
    assert (job["attack"]["slope"], job["sweep"]) == (0.3, {"attack.start": [1, 2]})
    assert "sweep.attack.slope is dropped" in job["notes"]


def test_own_options(config):
    write("_target_: attacks.Bias\nsize: 4", "attack/größer.yml")
    write("defaults: [conflict_paper, _self_]\ndelta: 2", "detectors/hasty.yaml")
    job = config("--config-dir", "conf", TRAIN, "attack=größer", "detectors=hasty")
    assert job["attack"]["size"] == 4
    assert [(name, d["reach"], d["delta"]) for name, d in job["detectors"].items()] == [
        ("hasty", "noise_free", 2)
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_encodings_headers_and_numbers(config, encoding):
    write(
        "# @package _global_\r\nattack: {_target_: attacks.Bias, size: -.5}\r\nhorizon: .5e3\r\nruns: 010",
        "attack/odd.yaml",
        encoding,
    )
    job = config(
        "--config-dir", "conf", "plant=train_gate", "detectors=guard", "experiment=conf/attack/odd.yaml"
    )
    assert (job["attack"]["size"], job["horizon"], job["runs"]) == (-0.5, 500, 10)
    assert config("--config-dir", "conf", TRAIN, "attack=odd")["attack"]["size"] == -0.5


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("runs: 1\nseed: a: b\n", "mine.yaml, line 2"),
        ("runs: 1\nseed: 1\nruns: 2\n", "mine.yaml, line 3: 'runs' is given twice"),
        ("runs: 1\n# größer\n", "mine.yaml, line 2: not UTF-8"),
        ("- runs\n", "mine.yaml should hold"),
        ("runs: ${\n", "mine.yaml, at runs"),
        ("defaults: 3\n", "must be a list"),
        ("plant: train_gate\n", "- override /plant: train_gate"),
        ("defaults:\n- override /attack: rmap\n", "Did you mean 'ramp'?"),
        ("defaults: [train_gate, _self_]\nhorizon: inf\n", "horizon: should be a finite number"),
        ("defaults: [train_gate, _self_]\nrun: 3\n", "Did you mean 'runs'?"),
    ],
)
def test_bad_files_are_explained(refusal, text, expected):
    write(text, encoding="latin-1")
    assert expected in refusal(*MINE)


def test_a_file_with_a_packaged_name_is_refused(refusal):
    write("_target_: attacks.Ramp\nslope: 9", "attack/ramp.yaml")
    assert "same name as the packaged attack/ramp.yaml" in refusal("--config-dir", "conf", TRAIN)


@pytest.mark.parametrize("module", ["plants/mine", "experiments/mine", "plants/train_gate", "random"])
def test_a_module_whose_name_is_taken_is_refused(refusal, module):
    Path(module).parent.mkdir(exist_ok=True)
    Path(f"{module}.py").write_text("class TrainGate: pass")
    assert "Rename yours" in refusal(TRAIN, f"plant._target_={module.replace('/', '.')}.TrainGate")


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.text(" =,()[]{}\\/'#:~*é漢a1.", min_size=1).filter(lambda text: text[0] != "'"))
def test_out_is_taken_as_typed(text):
    assert parse(f"out={text}").value == text


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(-50, 50), st.integers(1, 30), st.integers(1, 9))
def test_a_range_counts_in_decimal_and_leaves_out_its_stop(start, length, step):
    word = f"sweep.seed=range({start / 100},{(start + length) / 100},{step / 100})"
    assert parse(word).value == [float(Fraction(k, 100)) for k in range(start, start + length, step)]


@settings(derandomize=True, deadline=None)
@given(st.floats(allow_nan=False))
def test_any_float_is_read_as_python_or_yaml_writes_it(number):
    for text in (f"x: {number!r}", yaml.safe_dump({"x": number})):
        assert parse_mapping(text, Path("x.yaml")) == {"x": number}
