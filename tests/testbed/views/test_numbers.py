import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.views.figures.run.curves import spans, thinned
from testbed.views.text import rate as percent
from testbed.views.text import seconds


@pytest.mark.parametrize(
    ("rate", "shown"),
    [
        (0, "0%"),
        (1, "100%"),
        (0.1, "10%"),
        (1 / 300000, "0.00033%"),
        (0.9995, "99.95%"),
        (np.nan, "-"),
    ],
)
def test_percent(rate, shown):
    assert percent(rate) == shown


def test_a_time_keeps_six_digits_and_every_whole_second():
    times = [1 / 3, 180.45, 999_999.7, 15_033_612.0, 2e-7]
    assert [*map(seconds, times)] == ["0.333333 s", "180.45 s", "1000000 s", "15033612 s", "2e-07 s"]


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 10**9), st.integers(1, 10**9))
def test_percent_keeps_both_a_share_and_its_complement(hits, misses):
    rate = hits / (hits + misses)
    read = float(percent(rate).removesuffix("%")) / 100
    assert read == pytest.approx(rate, rel=0.051) and 1 - read == pytest.approx(1 - rate, rel=0.051)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.integers(0, 99_998), min_size=3, max_size=3, unique=True))
def test_thinning_keeps_spikes_and_gaps(places):
    values = np.zeros(99_999)
    values[places] = 5, -5, np.nan
    kept = thinned(values)
    assert {0, 99_998, *places} <= set(kept) and len(kept) < 8000


def test_spans_last_until_the_next_sample():
    assert spans(np.arange(5.0), np.array([1, 1, 0, 0, 1], dtype=bool)).tolist() == [[0, 2], [4, 5]]
