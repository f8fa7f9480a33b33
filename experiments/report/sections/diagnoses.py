"""What the detectors gave as the reason for their alarms."""

from collections.abc import Iterator, Sequence

import pandas as pd

from testbed.views.page import Section, Table
from testbed.views.stored import Stored

_MOST_NAMES = 12


def sections(study: Stored) -> Iterator[Section]:
    groups = {}
    for point in study.featured if study.attacked else []:
        runs = study.outcomes(point)
        where = f" at {study.name(point)}" if len(study.points) > 1 else ""
        groups[f"Detections{where}"] = runs[runs["detected"].fillna(False)]
    for point in sorted({study.points[point]["baseline"] for point in study.featured}):
        where = f" at {study.name(point)}" if len(study.setups) > 1 else ""
        alarms = study.results.read("attack_free", ["detector", "diagnosis"], point=point, false_alarm=True)
        groups[f"False alarms in attack-free runs{where}"] = alarms
    rows: list[Sequence[str] | str] = []
    for heading, alarms in groups.items():
        if counted := list(_counts(alarms)):
            rows += [heading, *counted]
    if rows:
        lead = f"The first diagnosis from the alarm on, for detectors that give one.{study.featured_note}"
        yield Section("Diagnoses", [lead, Table(["Detector", "Diagnosis", "Runs"], rows)])


def _counts(alarms: pd.DataFrame) -> Iterator[list[str]]:
    for detector, diagnoses in alarms.groupby("detector", sort=False)["diagnosis"]:
        counts = diagnoses.value_counts()
        if counts.empty:
            continue
        lines = [
            *counts.iloc[:_MOST_NAMES].items(),
            ("(others)", counts.iloc[_MOST_NAMES:].sum()),
            ("(none given)", diagnoses.isna().sum()),
        ]
        yield from ([detector, name, f"{n:,} of {len(diagnoses):,}"] for name, n in lines if n)
