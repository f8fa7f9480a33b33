import itertools

import numpy as np
import pytest

import testbed
from attacks import Ramp
from experiments.cli import main
from plants import TrainGate
from tests.support import Scoring

pytestmark = pytest.mark.slow

TRAIN = TrainGate()


class Batched(testbed.Detector):
    def __init__(self, score):
        self.score = score

    def watch(self, batch):
        return Scoring(self.score)


class Hoarding(testbed.Detector):
    def watch(self, batch):
        self.batches = getattr(self, "batches", 0) + 1
        return Scoring(lambda seen: np.zeros(batch.size))


class Scribbling(testbed.Detector):
    def watch(self, batch):
        return Scoring(lambda seen: batch.model.C.fill(2) or np.zeros(batch.size))


def clairvoyant():
    """Scores by the last sample of the batch before, which is the future of this one."""
    last = [0.0]

    def score(seen):
        if seen.time == 2:
            last[0] = float(seen.measured[0, 1] < 0.5)
        return np.full(len(seen.measured), last[0])

    return Batched(score)


def ticking():
    count = itertools.count()
    return Batched(lambda seen: np.full(len(seen.measured), float(next(count))))


class Meddling(testbed.Attack):
    def __init__(self, hook):
        self.hook = hook

    def launch(self, batch):
        intruder = testbed.Intruder(batch)
        intruder.started[:] = 1.0
        name, function = self.hook
        setattr(intruder, name, function)
        return intruder


class Wobbly(TrainGate):
    def simulation(self, batch):
        return testbed.DiscreteSimulation(batch, np.random.default_rng().random(2), 1)


class Flat(TrainGate):
    def simulation(self, batch):
        truth = super().simulation(batch)
        truth.state = truth.state[0]
        return truth


@pytest.mark.parametrize(
    ("component", "message"),
    [
        (Batched(lambda seen: seen.measured), r"shapes: in run 0 at 0 s: .*shape \(3,\), not \(3, 2\)"),
        (Batched(lambda seen: seen.measured.fill(0)), "shared inputs: .*copy before you change"),
        (
            Batched(lambda seen: seen.measured[:, 0] - seen.measured[:, 0].mean()),
            "independent runs: .*score at 0 s",
        ),
        (Batched(lambda seen: seen.measured[:, 0]), "missing samples: .*NaN"),
        (ticking(), "determinism: "),
        (clairvoyant(), "causality: what happens from 1 s on changes the past"),
        (Hoarding(), "shared inputs: a run changed the component itself"),
        (Scribbling(), "shared inputs: it changed the model"),
        (Meddling(("sensors", lambda time, y: y.fill(0))), "acts at 0 s, before `started`"),
        (Meddling(("observe", lambda time, truth, events: truth.state.fill(1))), "changed the true state"),
        (Wobbly(), "determinism: .*true.position"),
        (Flat(), r"shapes: the state should have the shape \(3, 2\)"),
    ],
)
def test_a_broken_component_is_told_why(component, message):
    with pytest.raises(AssertionError, match=message):
        testbed.check(component, TRAIN, horizon=2)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "checked.py").write_text(
        "import random, testbed\n"
        "class Mine(testbed.SampleDetector):\n"
        "    def __init__(self, dice=False): self.dice = dice\n"
        "    def score(self, sample): return random.random() if self.dice else sample.measured[0]\n"
        "class Stray: pass\n"
    )
    assert main(["check", "checked:Mine"]) == 0
    assert capsys.readouterr().out.count("ok: shapes") == 6
    assert main(["check", "checked:Mine", "dice=true", "plant=sewer"]) == 1
    assert "FAILED determinism" in capsys.readouterr().out
    assert main(["check", "checked:Stray"]) == main(["check", "checked:Min"]) == 2
    assert "Did you mean 'Mine'" in capsys.readouterr().err


def test_an_attack_must_add_what_it_declares():
    class Root(Ramp):
        def launch(self, batch):
            intruder = super().launch(batch)
            intruder.falsify = lambda time, signal, values: values + self.slope * intruder.elapsed**0.5
            return intruder

    testbed.check(Ramp(slope=-3e5, start=0.25), TrainGate(), horizon=3)
    with pytest.raises(
        AssertionError, match=r"declared offset: at 0.1 s it adds 0.6325 to position.*declares 0.2"
    ):
        testbed.check(Root(slope=2), TrainGate(), horizon=3)
