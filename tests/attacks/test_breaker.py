import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from attacks import Between, Breaker, Combined, ForceMode
from plants import PowerGrid, TrainGate
from testbed import ConfigError, NotApplicable
from tests.support import simulate

pytestmark = pytest.mark.slow


def switches(attack, **keys):
    events = simulate(PowerGrid(**keys), attack, runs=1, horizon=0.5).events
    assert not events.observable.any()
    return events[["time", "mode"]].values.tolist()


@pytest.mark.parametrize(
    ("keys", "before", "during"),
    [
        ({}, 1, 2),
        ({"node": 3}, 1, 4),
        ({"node": [1, 2]}, 1, 5),
        ({"line": [3, 1]}, 1, 7),
        ({"line": [[1, 2], [2, 3]]}, 1, 3),
        ({"node": 1, "line": [2, 3]}, 1, 5),
        ({"node": 2}, 2, 5),
    ],
)
def test_it_opens_on_top_of_what_is_open_and_recloses_only_its_own(keys, before, during):
    assert switches(Breaker(start=0.1, end=0.3, **keys), mode=before) == [[0.1, during], [0.3, before]]


def test_an_isolated_area_coasts():
    trace = simulate(PowerGrid(noise_kind="none"), Breaker(node=1, start=0.5), runs=1, horizon=1).traces
    frequency = trace["true.frequency_1"].to_numpy()[50:]
    assert frequency[0] < -0.5
    assert frequency == pytest.approx(frequency[0] * 0.99 ** np.arange(51))


WINDOWS = st.tuples(st.sampled_from([(1, 2), (1, 3), (2, 3)]), st.integers(0, 10), st.integers(1, 10))


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.lists(WINDOWS, min_size=2, max_size=4))
def test_a_line_is_open_while_any_breaker_holds_it(windows):
    parts = [Breaker(line=line, start=start / 100, duration=length / 100) for line, start, length in windows]
    results = simulate(
        PowerGrid(), Combined(parts=dict(zip("abcd", parts, strict=False))), runs=1, horizon=0.2
    )
    opened = {mode.number: mode.open_lines for mode in PowerGrid().model().modes}
    for k, mode in enumerate(results.traces["mode"]):
        assert opened[mode] == {line for line, start, length in windows if start <= k < start + length}
    assert results.events.time.is_unique


def test_it_comes_back_and_builds_on_a_mode_that_another_attack_forced():
    parts = [ForceMode(mode=7, start=0.15, hold=False), Breaker(line=[1, 2], duration=0.2, every=0.4)]
    assert switches(Combined(parts=parts)) == [[0, 6], [0.15, 7], [0.15, 2], [0.2, 7], [0.4, 2]]


def test_random_windows_give_the_same_runs_in_any_batch():
    start = Between(low=0, high=0.3)
    attack = Combined(parts={f"area_{i}": Breaker(node=i, start=start, duration=0.1) for i in (1, 2)})
    whole, split = (simulate(PowerGrid(), attack, runs=9, traces=9, horizon=0.5, batch=b) for b in (9, 2))
    assert set(whole.traces["mode"]) == {1, 2, 3, 5}
    pd.testing.assert_frame_equal(whole.traces, split.traces, check_exact=True)


def test_a_topology_without_a_mode_is_refused_only_if_the_windows_can_overlap():
    def pair(start):
        return Combined(parts={"a": Breaker(node=1, duration=0.2), "b": Breaker(node=4, start=start)})

    assert switches(pair(0.2), areas=8) == [[0, 2], [0.2, 5]]
    with pytest.raises(ConfigError, match=r"attack\.parts\.b\.node: this can leave 1-2, 1-8, 3-4, 4-5 open"):
        switches(pair(Between(low=0.1, high=0.4)), areas=8)


@pytest.mark.parametrize(
    ("plant", "keys", "message"),
    [
        ({}, {"node": 4}, "attack.node: no line ends at node 4. Choose from: 1, 2, 3"),
        ({"areas": 4}, {"line": [1, 3]}, r"attack.line: unknown line '\[1, 3\]'"),
        ({"mode": 2}, {"line": [1, 2]}, "attack.line: there is nothing to open"),
        ({"areas": 8, "mode": 2}, {"line": [4, 5]}, "attack.line: .* no mode for that"),
        ({}, {"line": [1, 2, 3]}, "line"),
        ({}, {"node": []}, "node"),
    ],
)
def test_bad_targets_are_refused(plant, keys, message):
    with pytest.raises(ConfigError, match=message):
        simulate(PowerGrid(**plant), Breaker(**keys), runs=1)


def test_a_plant_without_breakers_is_refused():
    with pytest.raises(NotApplicable, match="circuit breakers"):
        simulate(TrainGate(), Breaker(), runs=1)
