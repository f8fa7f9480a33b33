"""What a study does differently when its plant is a recording.

There is one history, and it may hold attacks of its own. So the usual columns speak of an injected attack
alone, and the labels are scored, in columns of their own, on the recording as it is.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from testbed.engine.contracts.events import NO_EVENTS
from testbed.engine.contracts.link import as_received, links_by_signal
from testbed.engine.contracts.training import Training
from testbed.engine.loop import Loop, Scenario
from testbed.engine.tally import Tally
from testbed.errors import ConfigError
from testbed.recordings.scoring import Scores, attack_rows, scores_of
from testbed.tables.labels import NORMAL, UNKNOWN
from testbed.tables.recorded import Recorded, Series
from testbed.tables.timeline import slack

SHARES = ["s_score", "false_alarm_share", "missed_share", "alarm_share"]
COLUMNS = [*SHARES, "attack_delays", "score"]
"""What `summarised` reads of the runs, beyond the usual columns."""


def check(scenarios: Sequence[Scenario], calibrate: float | None) -> None:
    kinds = {scenario.plant.recorded() is not None for scenario in scenarios}
    if len(kinds) > 1:
        raise ConfigError("sweep", "cannot hold both recordings and simulated plants")
    if True in kinds and calibrate is not None:
        raise ConfigError(
            "calibrate",
            "needs many attack-free runs, and a recording is one. Set a detector's alpha or threshold; "
            "plant.validation gives alpha data of its own",
        )


def training(scenario: Scenario, recorded: Recorded) -> Training:
    model = scenario.plant.model()
    model = as_received(model, links_by_signal(scenario.links, model))

    def of(series: Series, validation: Training | None = None) -> Training:
        time, measured = series.time.copy(), series.values[None].copy()
        for array in (time, measured):
            array.setflags(write=False)
        return Training(model, time, measured, measured[..., :0], NO_EVENTS, scenario.seed, validation)

    return of(recorded.train, of(recorded.validation) if recorded.validation else None)


def setup(recorded: Recorded, horizon: float) -> dict[str, Any]:
    """For the manifest. An attack is the times of its first and its last row."""
    time = recorded.test.time[recorded.test.time <= horizon + slack(recorded.test.time)]
    attacks = None
    if recorded.marks is not None:
        attacks = [time[rows[[0, -1]]].tolist() for rows in attack_rows(recorded.marks[: len(time)])]
    return {"origin": recorded.origin, "attacks": attacks}


def scored(rows: pa.Table, loop: Loop, tally: Tally) -> pa.Table:
    """One detector's `rows`, with false alarms as the labels define them, and with their scores."""
    assert loop.recorded is not None
    time, marks = loop.recorded.test.time, loop.recorded.marks
    time = time[time <= loop.status.last_sample.max() + slack(time)]
    marks = np.full(len(time), UNKNOWN) if marks is None else marks[: len(time)]
    starts = rows["attack_start"].fill_null(np.inf).to_numpy()
    false_alarms: list[bool | None] = []
    scores: list[Scores | None] = []
    for alarm, start, failed in zip(tally.history(time), starts, tally.failed_at, strict=True):
        normal = (marks == NORMAL) & (time < start)
        raised = bool((alarm & normal & (time < failed)).any())
        false_alarms.append(raised if raised or (normal.any() and time[normal][-1] < failed) else None)
        scores.append(scores_of(alarm, marks, time) if np.isinf(start) and np.isinf(failed) else None)
    position = rows.column_names.index("false_alarm")
    rows = rows.set_column(position, "false_alarm", pa.array(false_alarms, pa.bool_()))
    for name in SHARES:
        values = [own and getattr(own, name) for own in scores]
        rows = rows.append_column(name, pa.array(values, pa.float64(), from_pandas=True))
    delays = [own and json.dumps([None if np.isnan(d) else d for d in own.attack_delays]) for own in scores]
    return rows.append_column("attack_delays", pa.array(delays, pa.string()))


def summarised(usual: dict[str, Any], runs: pd.DataFrame, untouched: pd.DataFrame) -> dict[str, Any]:
    """`usual` without what a recording cannot tell, and with the means of its scores. Runs without an
    injection differ only where a link or a detector draws random numbers; then an attack's delay is the
    median, with a miss as the longest."""
    unknown = [key for key in usual if key.startswith(("false_alarm_rate", "harm_rate", "attack_free_harm"))]
    if len(runs[["attack_start", "delay", "score"]].drop_duplicates()) == 1:  # one trial, repeated
        unknown += ["detection_rate_low", "detection_rate_high"]
    listed = [json.loads(text) for text in untouched["attack_delays"].dropna()] or [[]]
    ordered = np.sort(np.array(listed, dtype=float), axis=0)
    return {
        **usual,
        **dict.fromkeys(unknown, np.nan),
        "attack_free_runs": 0,
        **{name: float(untouched[name].mean()) for name in SHARES},
        "attack_delays": ordered[len(ordered) // 2],
    }
