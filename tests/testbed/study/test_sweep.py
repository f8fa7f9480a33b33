import pytest

from attacks import Bias, Ramp
from plants import TrainGate
from testbed import ConfigError, Study
from testbed.detectors import Residual
from testbed.study.definition.sweep import expand
from tests.support import simulate


def test_grids_ranges_and_pairs():
    sweep = {"a": {"x": [1, 2]}, "paired": {"b": {"y": [3, 4]}, "c.z": [5, 6]}}
    assert [list(point.items()) for point in expand(sweep)] == [
        [("a.x", x), ("b.y", y), ("c.z", z)] for x in (1, 2) for y, z in ((3, 5), (4, 6))
    ]


@pytest.mark.parametrize(
    ("spec", "values"),
    [
        ({"from": 0, "to": 0.3, "step": 0.1}, [0, 0.1, 0.2, 0.3]),
        ({"from": 0.3, "to": -0.15, "step": 0.1}, [0.3, 0.2, 0.1, 0, -0.1]),
        ({"from": "-.5", "to": 0.5, "points": 3}, [-0.5, 0, 0.5]),
        ({"from": 0.01, "to": 1, "points": 3, "log": True}, [0.01, 0.1, 1]),
    ],
)
def test_a_range_includes_both_ends(spec, values):
    assert [point["k"] for point in expand({"k": spec})] == values


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"attack.slop": [1]}, "attack.slop: unknown key 'slop'. Did you mean 'slope'"),
        ({"atack.slope": [1]}, "Did you mean 'attack'"),
        ({"detectors.residul.theta": [1]}, "Did you mean 'residual'"),
        ({"attack.slope": []}, "sweep.attack.slope: has no values"),
        ({"attack.slope": 1}, "sweep.attack.slope: should be a list"),
        ({"attack.slope": [1, float("nan")]}, "attack.slope: should be a finite number"),
        (
            {"attack.signal": ["speed", "sped"]},
            r"attack.signal: unknown signal 'sped'.*at attack.signal=sped",
        ),
        ({"plant.noise": [0.1, -1]}, "plant.noise: should be greater"),
        ({"plant.x0.2": [1]}, "plant.x0.2: unknown key"),
        ({"attack.slope": {"from": 0, "to": 1}}, "either points or step"),
        ({"attack.slope": {"from": 0, "to": 1, "pionts": 3}}, "Did you mean 'points'"),
        ({"attack.slope": {"from": 0, "to": 1, "step": 1e-12}}, "more than the limit"),
        ({"paired": {"seed": [1], "runs": [1, 2]}}, "seed has 1, runs has 2"),
        ({"seed": [1], "paired": {"seed": [2]}}, "swept twice"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(sweep, message, tmp_path):
    with pytest.raises(ConfigError, match=message):
        Study(plant=TrainGate(), attack=Ramp(), detectors=[Residual()], sweep=sweep).run(tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_points_share_their_noise_and_their_attack_free_runs():
    sweep = {"plant.x0.1": [0, ".5"], "attack.size": [0, 2]}
    results = simulate(TrainGate(), Bias(), runs=4, horizon=2, sweep=sweep)
    assert results.summary[["plant.x0.1", "attack.size"]].values.tolist() == [
        [0, 0],
        [0, 2],
        [0.5, 0],
        [0.5, 2],
    ]
    measured = results.traces.set_index(["point", "run", "time"])["measured.position"]
    assert (measured[1] - measured[0]).to_numpy() == pytest.approx(2)
    assert results.attack_free.groupby(["point", "plant.x0.1"]).size().to_dict() == {(0, 0): 4, (2, 0.5): 4}


def test_whole_components_lists_and_mixed_values_can_be_swept():
    sweep = {
        "attack": [None, Bias(size=9)],
        "plant.x0": [[1, 0]],
        "detectors.residual.theta": ["nominal", 99],
    }
    summary = simulate(TrainGate(), Ramp(), [Residual()], runs=2, horizon=1, sweep=sweep).summary
    assert summary["attack"].tolist() == ["none", "none", "bias", "bias"]
    assert summary["plant.x0"].tolist() == ["[1.0, 0.0]"] * 4
    assert summary["detectors.residual.theta"].tolist() == ["nominal", "99.0"] * 2
    assert summary.detection_rate.fillna(-1).tolist() == [-1, -1, 1, 0]
