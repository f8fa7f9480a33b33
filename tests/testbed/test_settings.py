import pickle

import numpy as np
import pytest

from attacks import Ramp
from plants import TrainGate
from testbed import ConfigError, NotApplicable, SampleDetector, Study
from testbed.detectors import Conflict, Guard


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TrainGate(nois=1), "nois: unknown key 'nois'. Did you mean 'noise'?"),
        (lambda: TrainGate(noise=-1), "noise: should be greater than or equal to 0, not -1"),
        (lambda: TrainGate(noise="inf"), "noise: should be a finite number"),
        (lambda: TrainGate(noise=True), "noise: should be a number, not True"),
        (lambda: TrainGate(x0=[1, "a"]), "x0.1: should be a valid number, not 'a'"),
        (lambda: TrainGate(x0=[1]), "x0: should have more items"),
        (lambda: TrainGate(noise_kind="unifrom"), "Did you mean 'uniform'?"),
        (lambda: Conflict(theta="sure"), "theta: should be 'certified' or 'nominal' or be a valid number"),
        (lambda: Ramp(start=5, end=4), "end: should come after the start"),
        (lambda: Study(plant=TrainGate(), detectors=[Guard()], runs=1.5), "runs: should be a valid integer"),
        (lambda: Study(plant=TrainGate(), detectors=[Guard(), Guard()]), "name them in a dict"),
        (lambda: Study(detectors=[Guard()]), "plant: needs a value"),
        (lambda: Study.from_config({"plant": {"_target_": "plants.Train"}, "detectors": {}}), "'TrainGate'?"),
    ],
)
def test_a_bad_value_is_named(make, message):
    with pytest.raises(ConfigError) as caught:
        make()
    assert message in str(caught.value)


def test_numbers_come_as_text_and_from_numpy():
    assert TrainGate(x0=np.array([1, 2]), noise=".5e1") == TrainGate(
        x0=("1", np.float32(2)), noise=np.int64(5)
    )


def test_a_study_survives_its_config():
    study = Study(
        plant=TrainGate(x0=(1, 0)), attack=Ramp(end=9), detectors=[Conflict(delta=3)], sweep={"seed": [1]}
    )
    assert study.config()["plant"]["_target_"] == "plants.TrainGate"
    assert Study.from_config(study.config()) == study


@pytest.mark.slow
def test_errors_cross_between_processes():
    for error in (ConfigError("a", "bad").under("b"), NotApplicable("events").under("b")):
        copy = pickle.loads(pickle.dumps(error))
        assert (type(copy), str(copy)) == (type(error), str(error))


def test_a_class_without_a_constructor_does_not_drop_its_arguments():
    class Plain(SampleDetector):
        def score(self, sample):
            return 0.5

    assert Plain().threshold == 1
    with pytest.raises(ConfigError, match="threshold: Plain takes no arguments"):
        Plain(threshold=0)
    with pytest.raises(ConfigError, match="Plain takes no arguments"):
        Plain(0)
