"""The pair of runs behind a detection limit: simulated with a detector, and replayed from the folder."""

from dataclasses import replace

import pandas as pd
import pyarrow as pa

from testbed import rounding
from testbed.errors import USER_FAULTS, ConfigError, TestbedError, unknown
from testbed.limits import Pair
from testbed.study.comparison import Replay
from testbed.study.results import ResultFolder
from testbed.study.running.tasks import labelled
from testbed.study.scenario import Scenario
from testbed.study.storage import parquet
from testbed.study.storage.layout import pair_file
from testbed.study.storage.manifest import Limit, Verdict, limits_at
from testbed.study.storage.store import for_pandas


def simulated(pair: Pair, scenario: Scenario) -> dict[str, pa.Table]:
    """The rows of both runs, the attacked one first, by the name of their table."""
    tables: dict[str, list[pa.Table]] = {"runs": [], "traces": [], "events": []}
    for attacked in (True, False):
        loop = pair.simulate(scenario, attacked)
        for _ in range(loop.lag):  # until the links have delivered the deadline's sample
            loop.step()
        assert loop.trace is not None
        found = scenario.rows(loop), loop.trace.samples(), loop.trace.events()
        for pieces, rows in zip(tables.values(), found, strict=True):
            pieces.append(rows.add_column(0, "attacked", pa.repeat(attacked, len(rows))))
    return {name: pa.concat_tables(rows, promote_options="permissive") for name, rows in tables.items()}


def verdict(pair: Pair, scenario: Scenario, name: str) -> Verdict:
    """What a detector does in a pair above its guarantee. Only `missed` refutes the guarantee: it is a
    violation as in any other run, so the same exceptions hold."""
    own = replace(
        scenario, detectors={name: scenario.detectors[name]}, guarantees={name: scenario.guarantees[name]}
    )
    try:
        attacked, twin = simulated(pair, own)["runs"].to_pylist()
    except USER_FAULTS:
        return "not judged"
    if attacked["guarantee_violated"] is None:
        return "not judged"
    if attacked["guarantee_violated"]:
        return "missed"
    return "false alarm" if twin["false_alarm"] else "detected"


def stored_limit(results: ResultFolder, point: int, detector: str | None) -> tuple[str, Limit]:
    """With its detector. Raises a ConfigError unless it has a pair."""
    if point >= (count := len(results.manifest["points"])):
        raise ConfigError("point", f"this {results.kind.name} has the points 0 to {count - 1}, not {point}")
    if "limits" not in results.manifest:
        raise ConfigError(
            "",
            f"{results.folder} holds no pairs. They are kept by a simulated study with a bias, pulse or "
            "ramp, unless limit=false",
        )
    if not results.manifest["points"][point]["attacked"]:
        raise ConfigError("point", f"{point} has no attack, and so no pair")
    if not results.manifest["progress"]["summarised"]:
        raise TestbedError(results._complaint)
    limits = limits_at(results.manifest, point)
    if detector is None:
        detector = min(limits, key=lambda name: "none" in limits[name])
    if detector not in limits:
        raise ConfigError("detector", unknown("detector", detector, limits))
    if "none" in limits[detector]:
        raise ConfigError("", f"there is no pair at point {point}, because {limits[detector]['none']}")
    return detector, limits[detector]


def stored_table(results: ResultFolder, limit: Limit, table: str) -> pa.Table:
    if not results._inventory.usable(name := pair_file(limit["number"], table)):
        raise TestbedError(results._complaint)
    return parquet.read([results.folder / name])


def pair_again(results: ResultFolder, limit: Limit, scenario: Scenario, point: int) -> Replay:
    tables = simulated(Pair.from_table(stored_table(results, limit, "pair")), scenario)
    rows, trace, events = (for_pandas(labelled(rows, point, {})).to_pandas() for rows in tables.values())
    stored = stored_table(results, limit, "traces").to_pandas()
    difference = _difference(trace, stored)
    return Replay(rows, trace, events, stored, difference is None, difference)


def _difference(trace: pd.DataFrame, stored: pd.DataFrame) -> str | None:
    if len(trace) != len(stored):
        return f"more than rounding: {len(stored)} samples are stored, and the replay gives {len(trace)}"
    for column in stored.select_dtypes("number"):
        then, now = stored[column], trace.reindex(columns=[column])[column]
        signal = stored.filter([f"{kind}.{column.partition('.')[2]}" for kind in ("measured", "applied")])
        scale = max(rounding.typical(then), rounding.typical(signal))  # an offset has its signal's rounding
        if (apart := rounding.relative(now, then, scale) > rounding.DOUBLE).any():
            k = int(apart.argmax())
            return (
                f"more than rounding: {column} at {stored['time'][k]:g} s was {then[k]} and is now {now[k]}"
            )
    return None
