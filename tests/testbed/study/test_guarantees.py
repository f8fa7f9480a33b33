from dataclasses import replace

import numpy as np
import pytest

import testbed
from attacks import Between, Bias, Freeze, Ramp
from experiments.report import write_report
from experiments.terminal.results import summary_lines
from plants import MassSpring
from testbed import Guarantee, Promise
from testbed.study.problems import problems
from testbed.study.running.guarantees import rounded_up
from tests.support import ModelPlant, Scoring, oven, scalar, simulate

BOUNDED = ModelPlant(scalar(v=1, kind="corners"))


class Limit(testbed.Detector):
    """Alarms above 1, so with noise of 1 an offset above 2 is certain."""

    in_order = True

    def __init__(self, claim=2.0, promise=None):
        self.claim, self.promise = claim, promise or Promise()

    def watch(self, batch):
        return Scoring(lambda seen: np.nan_to_num(abs(seen.measured[:, 0])))

    def guarantee(self, model, offset):
        return Guarantee(self.claim, (self.promise,), "at once")


def test_a_true_guarantee_holds_and_a_wrong_one_is_shown(tmp_path):
    detectors = {"right": Limit(), "wrong": Limit(claim=1.0)}
    study = testbed.Study(
        plant=BOUNDED,
        attack=Bias(start=3),
        detectors=detectors,
        runs=40,
        horizon=20,
        sweep={"attack.size": [0.5, 1.5, 2.5]},
    )
    results = study.run(tmp_path, workers=1)
    summary, runs = results.summary, results.runs
    assert summary.guarantee.tolist() == [2, 1] * 3
    assert summary.guaranteed_runs.tolist() == [0, 0, 0, 40, 40, 40]
    late = runs.query("point == 1 and detector == 'wrong' and delay > 0")  # detected, but not in time
    assert len(late) > 5 and summary.guarantee_violations.tolist() == [0, 0, 0, len(late), 0, 0]
    command = f"testbed replay {tmp_path} --point 1 --run {late.run.iloc[0]}"
    assert command == next(problems(results)).replay
    assert "right 2 40 0" in " ".join(" ".join(summary_lines(results)).split())
    page = write_report(results).read_text()
    assert f"is VIOLATED: it missed {len(late)} runs" in page and command in page
    assert results.replay(1, int(late.run.iloc[0])).matches


@pytest.mark.parametrize(
    ("promise", "attack", "links", "due"),
    [
        (Promise(), {"start": 2.5}, {}, 3),
        (Promise(after=2, within=3), {"start": 1}, {}, 6),
        (Promise(after=2, within=3), {"start": 1, "end": 6}, {}, None),
        (Promise(), {"start": 1}, {"air": {"delay": 2}}, 3),
        (Promise(event="on"), {}, {}, "on"),
        (Promise(modes=frozenset({2})), {}, {}, None),
        (Promise(modes=frozenset({2}), recurring=True), {}, {}, "after off"),
        (Promise(modes=frozenset({1}), within=50, recurring=True), {}, {}, None),
    ],
)
def test_the_deadline_of_a_guarantee(promise, attack, links, due):
    plant = ModelPlant(oven("none"))
    results = simulate(plant, Bias(size=9, **attack), [Limit(promise=promise)], links=links, runs=1)
    first = results.events.groupby("event").time.min()
    expected = {"on": first["on"], "after off": first["off"] + 1, None: np.nan}.get(due, due)
    np.testing.assert_equal(results.runs.alarm_due[0], expected)


def test_drawn_magnitudes_are_judged_run_by_run():
    results = simulate(BOUNDED, Bias(size=Between(low=-4, high=0)), [Limit()], runs=30, traces=30, horizon=1)
    size = results.traces.groupby("run")["attack.y"].first()
    assert results.runs.alarm_due.notna().tolist() == (size < -2).tolist()


@pytest.mark.parametrize(
    ("plant", "attack", "options", "reason"),
    [
        (ModelPlant(scalar()), Bias(), {}, "noise is unbounded"),
        (BOUNDED, Bias(), {"links": {"y": {"loss": 0.1}}}, "can be lost"),
        (BOUNDED, Ramp(), {"links": {"y": {"period": 2}}}, "not sent at every sample"),
        (BOUNDED, Freeze(), {}, "neither a bias nor a ramp"),
        (BOUNDED, Bias(size=Between(low=-1, high=1)), {}, "both signs"),
        (replace(MassSpring(), params=[2, 0.1, 0.9, 0.1, 0.8, 0.7]), Bias(), {}, "outside their bounds"),
    ],
)
def test_a_broken_assumption_gives_the_reason_and_no_number(plant, attack, options, reason):
    results = simulate(plant, attack, [Limit()], runs=1, horizon=3, **options)
    assert results.summary[["guarantee", "guarantee_violations"]].isna().all(axis=None)
    assert reason in results.manifest["guarantees"][0]["limit"]["none"]


def test_a_printed_guarantee_is_never_smaller_than_the_true_one():
    assert [rounded_up(x) for x in (0.33, 0.330000001, 0.33001, 1234.1, 0)] == [
        "0.33",
        "0.33",
        "0.3301",
        "1235",
        "0",
    ]
