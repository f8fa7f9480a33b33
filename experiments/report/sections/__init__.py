"""The parts of a study's report. Each module's `sections(study)` yields nothing if it has nothing to say."""

from collections.abc import Iterator

from experiments.recordings import is_recording
from experiments.report.page import Section
from experiments.report.sections import (
    delays,
    diagnoses,
    example,
    guarantees,
    problems,
    rates,
    recording,
    setup,
    summary,
)
from experiments.report.stored import Stored

_ALWAYS = (problems, setup)
_WHEN_COMPLETE = (summary, rates, guarantees, delays, diagnoses, example)


def sections(study: Stored) -> Iterator[Section]:
    findings = (recording,) if is_recording(study.results) else _WHEN_COMPLETE
    for module in _ALWAYS + (findings if study.results.manifest["progress"]["summarised"] else ()):
        yield from module.sections(study)
