"""The answer's sentences, on constructed results. The intervals are those of Clopper and Pearson's tables."""

import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbed
from testbed.study.summary import rate_of
from testbed.views.answer import sentences
from testbed.views.dimensions import unit_of
from testbed.views.stored import Stored

SAMPLES = Path(__file__).parents[1] / "stored"


def rate(name, runs, true, unknown=0):
    outcomes = [True] * true + [None] * unknown + [False] * (runs - true - unknown)
    return rate_of(name, pd.Series(outcomes, dtype="boolean"))


def row(hits=0, false=0, unknown=0, harmed=0, caught=0, delay=1.0, runs=20):
    return {
        **dict.fromkeys(("runs", "attacked_runs", "attack_free_runs"), runs),
        **rate("detection_rate", runs, hits, unknown),
        **rate("false_alarm_rate", runs, false),
        **rate("harm_rate", runs, harmed),
        **rate("caught_before_harm", harmed, caught),
        "harmed_runs": harmed,
        "delay_median": delay if hits else np.nan,
    }


def study(detectors, values=({},), attacked=True, started=True, period=0.1, own_baselines=False):
    """`detectors` has a row, or a list of them by point."""
    listed = {name: rows if isinstance(rows, list) else [rows] for name, rows in detectors.items()}
    summary = pd.DataFrame(
        {"point": k, "detector": name, **rows[k]} for k in range(len(values)) for name, rows in listed.items()
    )
    points = [
        {"point": k, "values": own, "attacked": attacked, "baseline": k * own_baselines}
        for k, own in enumerate(values)
    ]
    setup = {"thresholds": dict.fromkeys(filter(None, listed), 1.0), "horizon": 60.0, "period": period}
    manifest = {"points": points, "setups": {str(point["baseline"]): setup for point in points}}
    manifest |= {"progress": {"summarised": True}, "format_version": 2}
    results = SimpleNamespace(
        config={}, kind=SimpleNamespace(name="study"), manifest=manifest, summary=summary
    )
    results.read = lambda *_, **__: pd.DataFrame({"attack_start": [0.0 if started else np.nan]})
    results._as_far_as_stored = lambda: results
    return Stored(results)


def said(*arguments, **keys):
    found = sentences(study(*arguments, **keys))
    assert 2 <= len(found) <= 3 and all(s[0].isupper() and s.endswith(".") for s in found)
    assert not re.search(r"\bnan\b|None\b(?! of)|null|  |\(\)| [,.;]", " ".join(found))
    return found


def swept(values, key="gain"):
    return [{key: value} for value in values]


def test_rates_that_lie_apart():
    assert said({"b": row(0, harmed=20), "a": row(20, harmed=20, caught=20, delay=3.25)}) == [
        "The attack was detected in 100% of 20 attacked runs (95% interval 83.2 to 100%) by a, and in 0% "
        "(0 to 16.8%) by b.",
        "There was no false alarm within 60 s in 20 attack-free runs (95% interval 0 to 16.8%).",
        "In the detected runs, the median delay was 3.25 s for a; the plant became unsafe in 100% of the "
        "attacked runs, each time after a had alarmed.",
    ]


@pytest.mark.parametrize(
    ("detectors", "words"),
    [
        (
            {"a": row(10), "b": row(10)},
            "in 50% of 20 attacked runs (95% interval 27.2 to 72.8%) by both detectors.",
        ),
        ({"a": row(10), "b": row(15)}, "by a; the highest rate's interval overlaps with that of a."),
        (
            {"a": row(1, runs=1), "b": row(0, runs=1)},
            "100% of 1 attacked run (95% interval 2.5 to 100%) by a",
        ),
        ({"a": row(1, runs=1), "b": row(0, runs=1)}, "overlaps with that of b."),
        ({"a": row(10, unknown=1)}, "(95% interval 27.2 to 76.9%, as some outcomes are unknown) by a."),
        (
            {"a": row(20), "b": row(15, unknown=5)},
            "by a; too many outcomes are unknown to give a detection rate for b.",
        ),
        ({"a": row(0, unknown=20)}, "Too many outcomes are unknown to give a detection rate for a."),
        ({name: row(20 - 4 * k) for k, name in enumerate("abcde")}, "and in 20% to 60% by c, d and e;"),
    ],
)
def test_the_first_sentence_claims_no_more_than_was_counted(detectors, words):
    assert words in said(detectors)[0]


def test_a_detector_that_always_alarms_detects_nothing_and_is_never_early():
    detectors = {"always": row(20, 20, harmed=20, caught=20, delay=0), "a": row(10, harmed=20, caught=5)}
    detection, false_alarms, timing = said(detectors)
    assert detection.endswith(
        "by a; an alarm came from always in 100% of the attacked runs, but also in 100% of the "
        "attack-free ones."
    )
    assert "in 100% of 20 attack-free runs (95% interval 83.2 to 100%) for always" in false_alarms
    assert "always" not in timing and timing.endswith("and a alarmed earlier in 25% of those.")


def test_studies_that_lack_a_part():
    assert said({"a": row(false=10)}, attacked=False)[0].startswith(
        "A false alarm came within 60 s in 50% of"
    )
    assert said({"a": row() | {"attacked_runs": 0}}, started=False)[0].startswith(
        "The attack never started in 20 runs"
    )
    assert said({"a": row(runs=0)}) == ["The runs of this study failed.", "So it gives no rates."]
    assert said({None: row(harmed=10) | {"attack_free_harm_rate": 0.25}}) == [
        "The plant became unsafe in 50% of 20 attacked runs (95% interval 27.2 to 72.8%), and in 25% of the "
        "attack-free ones.",
        "No detector watched these runs.",
    ]


@pytest.mark.parametrize(
    ("period", "delay", "shown"),
    [
        (0.1, 48.15, 48.2),
        (0.25, 7.375, 7.38),
        (300, 450.4, 450),
        (1e-7, 2.55e-6, 2.55e-6),
        (1, 0.371, 0.37),
        (1, 1.5, 1.5),
        (1.002, 3.006, 3.006),
    ],
)
def test_a_delay_has_the_decimals_of_the_period(period, delay, shown):
    assert study({"a": row()}, period=period).sampled(0, delay) == shown


@pytest.mark.parametrize(
    ("values", "hits", "words"),
    [
        ([1, 2, 3, 4], [0, 17, 18, 20], "at 3 and above"),
        ([4, 1, 3, 2], [20, 0, 18, 17], "at 3 and above"),
        ([-1, -2, -3], [0, 20, 20], "at -2 and below"),
        ([1, 2, 3, 4], [0, 20, 20, 5], "from 2 to 3"),
        ([1, 2, 3, 4, 5], [0, 20, 5, 20, 20], "at 2 or at 4 and above"),
        ([1, 2, 3, 4, 5], [20, 0, 20, 0, 20], "at 3 values"),
        ([1, 2], [20, 20], "at every value"),
        (["bias", "ramp", None], [20, 0, 20], "at bias and none"),
    ],
)
def test_a_sweep_says_where_the_attack_was_found(values, hits, words):
    first = said({"a": [row(n) for n in hits]}, swept(values))[0]
    assert first.endswith(f"detected in at least 90% of the runs {words} by a.")


def test_a_sweep_in_which_nobody_finds_the_attack():
    nobody = "no detector found the attack in at least 90% of the runs"
    assert said({"a": [row(17), row(0)]}, swept([1, 2]))[0].endswith(f"{nobody}; the highest rate was 85%.")
    assert said({"a": [row(20, 20)] * 2}, swept([1, 2]))[0].endswith(
        f"{nobody} with false alarms in at most 10%."
    )
    assert "there is no detection rate" in said({"a": [row(unknown=9)] * 2}, swept([1, 2]))[0]


def test_a_sweep_counts_neither_false_alarms_nor_unknown_rates():
    detectors = {
        "always": [row(20, 20, harmed=20, caught=20)] * 3,
        "tuned": [row(20, 12, harmed=20, caught=20), row(20, 1, harmed=20, caught=20), row(3, harmed=20)],
        "frail": [row(20, harmed=20, caught=20), row(0, unknown=20, harmed=20), row(20, harmed=20)],
    }
    detection, false_alarms, harm = said(detectors, swept([1, 2, 3]), own_baselines=True)
    assert detection.endswith(
        "with false alarms in at most 10%, at 1 or at 3 (no rate at 1 point) by frail, at 2 by tuned, and "
        "at no value by always."
    )
    assert false_alarms.endswith("was 100% for always, 0% to 60% for tuned, and 0% for frail.")
    assert harm == "The plant became unsafe in 100% of the attacked runs at every value."


def test_two_keys_and_a_point_that_failed():
    values = [{"x": x, "y": y} for x in (1, 2) for y in "ab"]
    detection, _, harm = said({"a": [row(runs=0), row(20), row(20, harmed=5), row()]}, values)
    assert "4 combinations of x and y" in detection and "at 2 combinations (no rate at 1 point)" in detection
    assert "in 25% of the attacked runs at 1 combination (no rate at 1 point)" in harm


def test_equal_counts_are_not_said_to_be_of_the_same_places():
    values, a = [{"x": x, "y": y} for x in (1, 2) for y in "ab"], [row(20), row(20), row(), row()]
    assert "each, though not the same ones, by both" in said({"a": a, "b": a[::-1]}, values)[0]
    assert "at 2 combinations by both" in said({"a": a, "b": a}, values)[0]


def test_a_sweep_owns_up_to_false_alarms_and_to_attacks_that_never_started():
    first = said({"a": [row(9, 10), row() | {"attacked_runs": 0}]}, swept([1, 2]))[0]
    assert "0 to 20 attacked runs" in first and first.endswith(
        "45%, from a detector with false alarms in 50%."
    )


@pytest.mark.parametrize("values", [[{}], swept([1, 2])])
def test_a_plant_without_limits_is_not_called_safe(values):
    own = study({"a": [row()] * len(values)}, values)
    own.setups[0] |= {"unsafe": [], "horizon": 200 * 86_400}
    _, false_alarms, harm = sentences(own)
    assert harm == "The plant has no safety limits, so harm was not measured." and "200 d" in false_alarms


@pytest.mark.parametrize(
    ("attack", "key", "unit"),
    [
        ({"_target_": "attacks.Bias"}, "size", "m"),
        ({"_target_": "attacks.Bias", "signal": "actuators"}, "size", "N"),
        ({"_target_": "attacks.Bias", "signal": ["x", "v"]}, "size", ""),
        ({"_target_": "attacks.Ramp", "signal": "v"}, "slope", "m/s²"),
        ({"_target_": "attacks.Covert"}, "size", "N"),
        ({"_target_": "attacks.ZeroDynamics"}, "size", "N"),
        ({"_target_": "attacks.Eigenvector"}, "slope", ""),
        ({"_target_": "attacks.UnderThreshold", "signal": "v"}, "limit", "m/s"),
        ({"_target_": "attacks.mine.Bias"}, "size", ""),
        ({"_target_": "mine.Bias"}, "start", ""),
    ],
)
def test_a_swept_key_has_the_unit_of_the_attacked_signal(attack, key, unit):
    own = study({"a": [row()] * 2}, swept([1, 2], f"attack.{key}"))
    own.config["attack"] = attack
    own.setups[0]["sensors"] = [{"name": "x", "unit": "m"}, {"name": "v", "unit": "m/s"}]
    own.setups[0]["inputs"] = [{"name": "F", "unit": "N"}]
    assert unit_of(own, f"attack.{key}") == unit


@pytest.mark.parametrize(
    ("nodes", "names"),
    [
        ([{"a": {"_target_": "m.A", "k": 1}}, {"b": {"_target_": "m.B"}}], ["a", "b"]),
        ([{"a": {"_target_": "m.A", "k": k, "h": 2}} for k in (1, 3)], ["a(k=1)", "a(k=3)"]),
        ([{"event": None, "above": 2}, {"event": None, "above": 9}, 5.0], ["(above=2)", "(above=9)", "5"]),
    ],
)
def test_swept_components_are_named_by_what_tells_them_apart(nodes, names):
    own = study({"a": [row()] * len(nodes)}, swept(map(json.dumps, nodes)))
    assert [own.name(k).partition("gain=")[2] for k in range(len(nodes))] == names


ROWS = {hits: row(hits) for hits in (0, 17, 18, 20)}


@given(st.dictionaries(st.integers(-9, 9), st.sampled_from(list(ROWS)), min_size=2, max_size=7))
def test_the_values_that_a_sentence_names_are_those_with_that_rate(hits):
    hits = hits | {10: 20}
    where = said({"a": [ROWS[n] for n in hits.values()]}, swept(hits))[0].split("of the runs ")[1][
        : -len(" by a.")
    ]
    found = {x for x, n in hits.items() if n >= 18}
    if counted := re.fullmatch(r"at (\w+) values?", where):
        assert len(found) == int({"every": len(hits), "no": 0}.get(counted[1], counted[1]))
        return
    meant = set()
    for part in where.split(" or "):
        ends = [int(x) for x in re.findall(r"-?\d+", part)]
        low, high = -99 if "below" in part else ends[0], 99 if "above" in part else ends[-1]
        meant |= {x for x in hits if low <= x <= high}
    assert meant == found


def benchmark(rates, p):
    stored = Stored(testbed.load(SAMPLES / "format_2_benchmark"))
    board = pd.DataFrame(
        {"level": "overall", "detector": name, "rank": 1 + sum(other > hits for other in rates.values())}
        | row(hits)
        for name, hits in rates.items()
    )
    pairs = [
        {
            "level": "overall",
            "detector": a,
            "rival": b,
            "difference": rates[a] - rates[b],
            "p_adjusted": value,
        }
        for (a, b), value in p.items()
    ]
    stored.read = {"leaderboard": board, "comparisons": pd.DataFrame(pairs)}.get
    return sentences(stored)[0]


def test_a_benchmark_has_a_winner_only_by_its_paired_tests():
    rates = {"a": 15, "b": 14, "c": 2}
    assert benchmark(rates, {"ab": 0.06, "ac": 0.001}).endswith(
        "that of a; paired tests do not show a lead over b."
    )
    assert "show a lead over each of the others" in benchmark(rates, {"ab": 0.04, "ac": 0.001})
    tied = benchmark({"a": 15, "b": 15, "c": 2}, {"ab": 1, "ac": 0.01, "bc": 0.2})
    assert tied.startswith("On this changed suite")
    assert tied.endswith("is 75%, shared by a and b; paired tests do not show a lead over c.")


@pytest.mark.parametrize(
    ("sample", "changes", "words"),
    [
        ("smallest", {}, "is estimated at 0.2313 m (95% interval 0.2063 to 0.2406) for guard."),
        ("smallest", {"smallest_high": np.inf}, "(95% interval 0.2063 and above)"),
        ("smallest", {"falls_at": 3.0}, "The rate falls again at a larger magnitude for guard."),
        (
            "smallest",
            {"outcome": "false alarms"},
            "not found. Attack-free runs already alarm that often for guard.",
        ),
        ("worst", {}, "is 0.3106 m (no alarm by 0.6 s) for guard. The guarantee of 0.33 m was not broken"),
        (
            "worst",
            {"magnitude": 0.39999, "broken": True},
            "0.3999 m (no alarm by 0.6 s) for guard. The guarantee of 0.33 m was broken",
        ),
        (
            "worst",
            {"outcome": "not judged"},
            "No run could be judged for guard. The guarantee of 0.33 m was not tested",
        ),
        (
            "rare",
            {},
            "for chi2. There is no estimate for guard (flat score), only a 95% interval up to 0.0015.",
        ),
    ],
)
def test_a_search(sample, changes, words):
    stored = Stored(testbed.load(SAMPLES / f"format_2_{sample}"))
    stored.results.summary = stored.results.summary.assign(**changes)
    assert words in " ".join(sentences(stored)) and 2 <= len(sentences(stored)) <= 3
