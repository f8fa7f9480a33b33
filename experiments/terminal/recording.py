"""The scores of a recording, and of the attacks injected into it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from experiments.terminal.text import ABSENT, aligned, percent, wrapped
from testbed import Results
from testbed.views.recording import OPEN_LOOP, SCORES, caught, delay, duration

_MOST_ROWS, _MOST_DELAYS = 40, 30

Record = Mapping[str, Any]


def recording_lines(results: Results) -> list[str]:
    points, records = results.manifest["points"], results.summary.to_dict("records")

    def named(record: Record, injected: bool) -> Record:
        values = points[record["point"]]["values"].items()
        where = [f"{key}={value}" for key, value in values if injected or key.split(".")[0] != "attack"]
        return {**record, "detector": " ".join([record["detector"], *where])}

    own = [named(r, False) for r in records if points[r["point"]]["baseline"] == r["point"]]
    injected = [named(r, True) for r in records if points[r["point"]]["attacked"]]
    lines = ["The recording as it is", *score_lines(own[:_MOST_ROWS])]
    if injected:
        header = ["detector", "runs", "detected %", "median delay"]
        rows = aligned([header, *map(_injected, injected[:_MOST_ROWS])])
        lines += ["", "The injected attack", *rows, "", *wrapped(f"{OPEN_LOOP} Brackets: exact 95%.")]
    if max(len(own), len(injected)) > _MOST_ROWS:
        lines.append(f"The first {_MOST_ROWS} rows are shown. All are in summary.parquet.")
    return lines


def score_lines(records: Sequence[Record]) -> list[str]:
    rows = [["detector", "S", "false alarms %", "missed %", "rows in alarm %", "attacks detected"]]
    delays = []
    for record in records:
        shares = [record[f"{name}_share"] for name in ("false_alarm", "missed", "alarm")]
        rows.append(
            [
                record["detector"],
                ABSENT if math.isnan(record["s_score"]) else f"{record['s_score']:.3f}",
                *(ABSENT if math.isnan(share) else percent(share) for share in shares),
                caught(record["attack_delays"]) or ABSENT,
            ]
        )
        if listed := [delay(seconds) for seconds in record["attack_delays"]]:
            more = ", ..." * (len(listed) > _MOST_DELAYS)
            delays += wrapped(f"{record['detector']}: {', '.join(listed[:_MOST_DELAYS])}{more}", "  ", "    ")
    return [*aligned(rows), *(["", "Delay of each attack", *delays] if delays else []), "", *wrapped(SCORES)]


def _injected(record: Record) -> list[str]:
    rate, low, high = (record[f"detection_rate{end}"] for end in ("", "_low", "_high"))
    interval = "" if math.isnan(low) else f" [{percent(low)}, {percent(high)}]"
    return [
        record["detector"],
        f"{record['attacked_runs']:,}",
        ABSENT if math.isnan(rate) else percent(rate) + interval,
        ABSENT if math.isnan(record["delay_median"]) else duration(record["delay_median"]),
    ]
