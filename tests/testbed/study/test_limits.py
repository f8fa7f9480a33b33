"""The detection limit as users see it. The plant is x' = x + w, y = x + v from a known start, with |w| <= 0.1
and |v| <= 1. Two runs drift apart by at most 0.2 k until sample k, so an offset of 2 + 0.2 k hides there."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import testbed
from attacks import Bias, Freeze, Ramp
from experiments.analysis import analyze
from experiments.cli import main
from experiments.report import write_report
from plants import TJunction, TrainGate
from testbed import Guarantee, Promise
from testbed.study.problems import problems
from testbed.views import figure, tables
from tests.support import ModelPlant, Scoring, Silent, scalar
from tests.testbed.limits.cases import integrator


class Drifting(ModelPlant):
    def __init__(self):
        super().__init__(scalar(a=1, w=0.1, v=1, kind="uniform"))


PLANT = Drifting()


class Claiming(testbed.Detector):
    """Alarms at a reading beyond the noise and `drift` per second. With 0.1 it has no false alarm."""

    in_order = True

    def __init__(self, claim=3.0, within=0.0, drift=0.1):
        self.claim, self.within, self.drift = claim, within, drift

    def watch(self, batch):
        return Scoring(lambda seen: np.nan_to_num(abs(seen.measured[:, 0])) - self.drift * seen.time - 1e-9)

    def guarantee(self, model, offset):
        return Guarantee(self.claim, (Promise(within=self.within),), f"within {self.within:g} s")


def study(**keys):
    usual = {"plant": PLANT, "attack": Bias(start=3), "detectors": {"d": Claiming()}, "runs": 2, "horizon": 9}
    return testbed.Study(**usual | keys)


def said(results):
    return " ".join(str(tables(results)["guarantees"]).split())


@pytest.fixture
def searches(monkeypatch):
    calls, real = [], testbed.study.limits.find_pair
    monkeypatch.setattr("testbed.study.limits.find_pair", lambda *a, **k: calls.append(a) or real(*a, **k))
    return calls


def test_each_deadline_has_its_limit_and_is_searched_once(searches, tmp_path):
    detectors = {"soon": Claiming(3, 2), "same": Claiming(6, 2), "late": Claiming(3, 4), "none": Silent()}
    keys = {"attack": Ramp(start=3), "detectors": detectors, "sweep": {"attack.slope": [0.1, 0.2, -0.1]}}
    results = study(**keys).run(tmp_path, workers=1)
    expected = [3 / 2, 3 / 2, 3.4 / 4, 3.8 / 6] * 3
    assert results.summary.detection_limit.tolist() == pytest.approx(expected, rel=1e-4)
    assert results.summary.detection_limit_exact.all() and len(searches) == 6  # 3 deadlines, 2 signs
    assert "0 -1.5 per s 5 s" in said(results)
    ratios = tables(results)["guarantees"].to_frame()["Guarantee / limit"]
    assert ratios[:4].tolist() == pytest.approx([2, 2, 4, 4], rel=1e-4)
    assert not list(problems(results))

    more = study(**keys, runs=3).run(tmp_path, workers=1)
    assert more.complete and len(searches) == 6
    assert more.summary.detection_limit.equals(results.summary.detection_limit)

    next(tmp_path.glob("pairs/*-traces.parquet")).write_bytes(b"spoilt")
    assert not testbed.Results(tmp_path).complete
    with pytest.warns(UserWarning, match="moved to"):
        assert study(**keys, runs=3).run(tmp_path, workers=1).complete and len(searches) == 7


def test_points_share_a_limit_only_if_it_is_the_same(searches):
    results = study(sweep={"detectors.d.claim": [4, 5], "attack.start": [1, 4]}).run(workers=1)
    assert results.summary.detection_limit.tolist() == pytest.approx([2.2, 2.8] * 2, rel=1e-4)
    assert len(searches) == 2


def test_switching_it_off_and_on_changes_no_run(searches, tmp_path):
    without = study(limit=False).run(tmp_path, workers=1)
    runs, costs = without.runs, without.read("costs")
    assert without.summary.detection_limit.isna().all() and not searches and "limit" not in said(without)
    with pytest.raises(testbed.ConfigError, match="holds no pairs"):
        without.replay_pair()
    resumed = study().run(tmp_path, workers=1)
    assert resumed.summary.detection_limit.tolist() == pytest.approx([2.6], rel=1e-4)
    assert resumed.complete and resumed.read("costs").equals(costs)
    pd.testing.assert_frame_equal(study().run(workers=1).runs, runs, check_exact=True)


def test_a_search_that_fails_loses_nothing_and_is_tried_again(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr("testbed.study.limits.find_pair", lambda *args, **how: 1 / 0)
        results = study().run(tmp_path, workers=1)
    assert results.complete and results.summary.detection_limit.isna().all()
    assert "no detection limit, because the search for it failed: ZeroDivisionError" in said(results)
    assert study().run(tmp_path, workers=1).summary.detection_limit.notna().all()


def test_the_pair_has_the_same_readings_over_other_truths():
    replay = study().run(workers=1).replay_pair()
    attacked, free = (replay.trace[replay.trace.attacked == flag].set_index("time") for flag in (True, False))
    assert replay.matches and replay.rows.first_alarm.isna().all()
    assert attacked["measured.y"].tolist() == pytest.approx(free["measured.y"].tolist(), abs=1e-6)
    assert free["true.x"][3] - attacked["true.x"][3] == pytest.approx(0.6, rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "headlines", "note"),
    [
        ({"detectors": {"d": Claiming(2.59)}}, ["VIOLATED: it lies below"], "guarantee is WRONG"),
        ({"detectors": {"d": Claiming(2.59)}, "links": {"y": {"delay": 2}}}, ["VIOLATED"], "is WRONG"),
        ({"detectors": {"d": Claiming(2.3, drift=0)}}, ["can raise false alarms"], "with and without"),
        (
            {"detectors": {"d": Claiming(2.3)}, "calibrate": 0.5, "calibration_runs": 9},
            [],
            "with and without",
        ),
        ({"detectors": {"d": Claiming(2.59, drift=np.nan)}}, [], "does not refute"),
    ],
)
def test_a_guarantee_below_the_limit_is_tried_on_the_pair(keys, headlines, note):
    results = study(**keys).run(workers=1)
    found = [problem for problem in problems(results) if "--pair" in problem.replay]
    assert len(found) == len(headlines) and all(
        h in p.headline for h, p in zip(headlines, found, strict=True)
    )
    assert note in said(results)


@pytest.mark.parametrize(("claim", "headline"), [(1e4, "is VIOLATED"), (1e40, "could not be tried")])
def test_any_guarantee_is_below_an_infinite_limit(claim, headline):
    plant = integrator({"x": "x + v", "v": "v + u"})
    detectors = {"low": Claiming(1e-3, 1, drift=9), "d": Claiming(claim, 1, drift=9)}
    results = study(plant=plant, attack=Bias(signal="u", start=3, size=1e-4), detectors=detectors).run(
        workers=1
    )
    assert np.isinf(results.summary.detection_limit).all()
    low, high = (problem.headline for problem in problems(results))
    assert "'low' is VIOLATED" in low and headline in high


def test_the_warning_states_what_was_not_checked(monkeypatch):
    real = testbed.study.limits.find_pair
    monkeypatch.setattr(
        "testbed.study.limits.find_pair", lambda *a, **k: replace(real(*a, **k), unchecked=True)
    )
    (problem,) = problems(study(detectors={"d": Claiming(2.59)}).run(workers=1))
    assert "assumes that the plant's own simulation" in str(problem)


@pytest.mark.slow
def test_the_ceiling_of_the_search_is_no_limit():
    attack = Bias(signal="slowdown", start=10, size=0.1)
    results = study(plant=TJunction(), attack=attack, detectors={"d": Silent()}, horizon=60).run(workers=1)
    assert results.summary.detection_limit.isna().all() and results.replay_pair().matches
    assert "reached its ceiling" in said(results) and "all sizes tried" in said(results)


def test_a_limit_of_zero_has_no_sign():
    plant = integrator({"x": "x + u"}, noise=0, process_noise=0)
    results = study(plant=plant, attack=Bias(start=3, size=-1), detectors={"d": Silent()}).run(workers=1)
    assert str(results.summary.detection_limit[0]) == "0.0" and "d none 0 " in said(results)


def test_a_reading_that_is_still_on_its_link_reveals_nothing():
    """Of the ramp's first 5 s, 1 s has arrived. In the analysis it is 2 s of 50."""
    delayed = study(attack=Ramp(start=3, slope=1), detectors={"d": Silent()}, links={"y": {"delay": 4}})
    found = testbed.worst_missed(delayed, by=5, generations=1, workers=1).iloc[0]
    assert found.detection_limit_exact and found.detection_limit == pytest.approx(2.8, rel=1e-4)
    findings = analyze(PLANT, {"d": Silent()}, links={"y": {"delay": 48}}).findings
    assert next(f for f in findings if f.topic == "Detection limits").table[1][2] == "2.2 per s (exact)"


@pytest.mark.parametrize(
    ("keys", "asked", "message"),
    [
        ({}, (1,), "has the points 0 to 0"),
        ({}, (0, "e"), "unknown detector"),
        ({"attack": None}, (), "has no attack"),
        ({"attack": Freeze(start=3)}, (), "neither a bias nor a ramp"),
    ],
)
def test_a_pair_that_is_not_there(keys, asked, message):
    with pytest.raises(testbed.ConfigError, match=message):
        study(**keys).run(workers=1).replay_pair(*asked)


def test_the_worst_case_search_starts_from_the_pair(tmp_path):
    keys = {"attack": Bias(start=3, size=-1)}
    found = testbed.worst_missed(study(**keys), generations=1, out=tmp_path, workers=1).iloc[0]
    assert found.magnitude <= found.detection_limit == pytest.approx(-2.6, rel=1e-4)
    assert found.detection_limit_exact and testbed.load(tmp_path).replay().matches
    assert testbed.load(tmp_path).read("progress").worst.tolist() == [found.magnitude]
    alone = testbed.worst_missed(study(**keys, limit=False), generations=1, workers=1).iloc[0]
    assert alone.magnitude > found.magnitude and np.isnan(alone.detection_limit)


def test_analyze_gives_a_step_and_a_ramp():
    finding = next(f for f in analyze(PLANT, {"d": Silent()}).findings if f.topic == "Detection limits")
    assert "from 20 s on" in finding.statement and "next 50 s" in finding.statement  # half the horizon
    # The runs may be 2 apart before the start, and part by 0.2 a second from then on.
    assert finding.table[1] == ("y", "4.2 (exact)", "0.28 per s (exact)")


@pytest.mark.slow
def test_check_finds_a_guarantee_below_the_limit():
    testbed.check(Claiming(2.61), PLANT, horizon=30)
    with pytest.raises(AssertionError, match=r"guarantee: it promises an alarm above 2\.59, and misses"):
        testbed.check(Claiming(2.59), PLANT, horizon=30)


@pytest.mark.slow
@pytest.mark.drawing
def test_the_command_line_reports_and_replays_a_wrong_guarantee(tmp_path, capsys):
    words = ["plant=train_gate", "attack=bias", "attack.size=0.01", "attack.start=20", "horizon=21", "runs=2"]
    mine = ["+detectors.mine._target_=tests.testbed.study.test_limits.Claiming", "detectors.mine.drift=99"]
    assert main(["run", *words, *mine, "detectors.mine.claim=0.43", "workers=1", f"out={tmp_path}"]) == 0
    command = f"testbed replay {tmp_path} --pair --point 0 --detector mine"
    assert command in capsys.readouterr().err
    page = (tmp_path / "report.html").read_text()
    assert "it lies below the detection limit" in page and command in page
    assert (tmp_path / "figures/pair_0.pdf").exists()
    assert main(command.split()[1:]) == 0 and (tmp_path / "replays/point-0-pair-0/pair.png").exists()
    assert "An attack of 0.44 m can hide at 20 s" in capsys.readouterr().out
    assert main(["replay", str(tmp_path), "--pair", "--run", "1"]) == 2

    config = tmp_path / "config.yaml"
    config.write_text(config.read_text().replace("noise: 0.1\n", "noise: 0.2\n"))
    assert main(command.split()[1:]) == 1


@pytest.mark.slow
def test_workers_find_the_same_limits():
    swept = study(plant=TrainGate(), detectors=[], sweep={"attack.start": [0, 2]}, horizon=3)
    one, two = (swept.run(workers=workers) for workers in (1, 2))
    assert one.summary.detection_limit[0] == pytest.approx(0.2, rel=1e-4)
    assert json.dumps(one.manifest["limits"]) == json.dumps(two.manifest["limits"])
    assert "What can hide" in write_report(two).read_text()


def test_the_sweep_plot_shows_the_limit_at_each_deadline():
    detectors = {"soon": Claiming(1.75, 2), "none": Silent()}
    results = study(attack=Ramp(start=3), detectors=detectors, sweep={"attack.slope": [0.1, 1, 2]}).run(
        workers=1
    )
    grid = figure(results, "detection_rate").axes
    assert [axes.texts[0].get_text() for axes in grid] == [
        "limit 1.5 per s, guarantee 1.75 per s",
        "limit 0.633 per s",
    ]
    bars = [line.get_xdata() for axes in grid for line in axes.lines if line.get_linewidth() == 4]
    assert [bars[0][1], bars[1][0], bars[2][1]] == pytest.approx([1.5, 1.75, 3.8 / 6], rel=1e-4)
