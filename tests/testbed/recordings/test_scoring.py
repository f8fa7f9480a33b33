import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import confusion_matrix

import testbed
from experiments.cli import main
from testbed.recordings.scoring import scores_of
from testbed.tables.labels import numbered
from tests.support import public

BATADAL = {"start": "2017-01-04", "end": "2017-04-01", "step": 3600}
PUBLISHED = {
    "Housh_and_Ohar": 0.970,
    "Abokifa_et_al": 0.949,
    "Giacomoni_et_al": 0.927,
    "Brentan_et_al": 0.894,
    "Chandy_et_al": 0.802,
    "Pasha_et_al": 0.773,
    "Aghashahi_et_al": 0.534,
}


@pytest.mark.parametrize("team", PUBLISHED)
def test_a_batadal_submission_gets_its_published_score(team):
    scores = testbed.score(
        public(f"batadal/submissions/{team}.csv"), public("batadal/attacks_test.csv"), **BATADAL
    )
    assert round(scores.s_score, 3) == PUBLISHED[team]


def test_always_alarming_scores_three_quarters():
    scores = testbed.score([["2017-01-04 00:00", None]], public("batadal/attacks_test.csv"), **BATADAL)
    assert (scores.s_score, scores.false_alarm_share) == (0.75, 1)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.tuples(st.booleans(), st.sampled_from([0, 1, np.nan])), max_size=30))
def test_the_shares_are_those_of_the_confusion_matrix(rows):
    alarm, label = map(np.array, zip(*rows, (True, 0.0), (False, 1.0), strict=True))
    scores, known = scores_of(alarm, numbered(label), np.arange(len(alarm))), ~np.isnan(label)
    matrix = confusion_matrix(label[known], alarm[known].astype(float), normalize="true")
    assert (scores.false_alarm_share, scores.missed_share) == pytest.approx((matrix[0, 1], matrix[1, 0]))


@pytest.fixture
def data(tmp_path, monkeypatch):
    """Ten hours. Rows 2 to 5 are attacked, and rows 3, 4 and 8 alarm."""
    monkeypatch.chdir(tmp_path)
    time = pd.date_range("2024-05-20", periods=10, freq="h")
    columns = {"time": time, "y": [0, 0, 1, 1, 1, 1, 0, 0, 0, 0], "mine": [0, 0, 0, 1, 1, 0, 0, 0, 1, 0]}
    pd.DataFrame(columns).to_csv("data.csv", index=False)
    return tmp_path


@pytest.mark.parametrize(
    ("content", "unit"),
    [
        ("start,end\n2024-05-20 02:00,2024-05-20 05:00", None),
        ("20/05/2024 02:00;20/05/2024 05:00", None),
        ("id,To,From,what\n1,2024-05-20 05:30,2024-05-20 01:30,pump", None),
        ("first row,last row\n2,4\n3,5", None),
        ("2,5", "rows"),
        ("1,7200,18000", "seconds"),
        ("0\n0\n1\n1\n1\n1\n0\n0\n0\n0", None),
        ("state\nNormal\nNormal\nAttack\nA ttack\nAttack\nAttack" + "\nNormal" * 4, None),
        ("time,label\n" + "\n".join(f"2024-05-20 {h:02}:00,{2 <= h <= 5}" for h in range(12, -1, -1)), None),
    ],
)
def test_every_form_of_labels_gives_the_same_scores(data, content, unit):
    (data / "labels.csv").write_text(content)
    scores = testbed.score("mine", "labels.csv", data="data.csv", labels_in=unit)
    assert scores.s_score == pytest.approx((1 - 1 / 4 + (2 / 4 + 5 / 6) / 2) / 2)
    assert scores.attack_delays == (3600,)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("start,end\n2,5", "labels_in"),
        ("start,end\n2024-05-20 02:00,", "both be dates"),
        ("start row,end row\n5,2", "line 2.*ends before"),
        ("start,end\n2023-05-20 02:00,2023-05-20 05:00", "none of its intervals"),
        ("label\n0\n1\n0", "has 3 rows, and the data has 10"),
        ("label" + "\n1\n-1" * 5, "'-1' in the column label is no label"),
    ],
)
def test_unclear_labels_are_refused(data, content, message):
    (data / "labels.csv").write_text(content)
    with pytest.raises(testbed.ConfigError, match=message):
        testbed.score("mine", "labels.csv", data="data.csv")


def test_intervals_may_be_a_spreadsheets_dates(data):
    (data / "labels.csv").write_text("start,end\n45432.083333,45432.208333")
    scores = testbed.score("mine", "labels.csv", data="data.csv", labels_format={"time_format": "excel"})
    assert scores == testbed.score("mine", "y", data="data.csv")


def test_the_command_shows_s_beside_the_false_alarms(data, capsys):
    assert main(["score", "alarms=mine", "labels=y", "data=data.csv"]) == 0
    assert capsys.readouterr().out.splitlines()[2].split()[:4] == ["alarms", "0.708", "16.7%", "50%"]
    assert main(["score", "alarms=mine", "labels=y"]) == 2
    assert "data=FILE" in capsys.readouterr().err
