"""The parts of a study's report. Each module's `sections(study)` yields nothing if it has nothing to say."""

from collections.abc import Iterator

from experiments.report.sections import diagnoses, example, guarantees, problems, recording, setup, summary
from testbed.views.figures import delays, rates
from testbed.views.page import Section
from testbed.views.recording import is_recording
from testbed.views.stored import Stored

_ALWAYS = (problems, setup)
_WHEN_COMPLETE = (summary, rates, guarantees, delays, diagnoses, example)


def sections(study: Stored) -> Iterator[Section]:
    findings = (recording,) if is_recording(study.results) else _WHEN_COMPLETE
    for module in _ALWAYS + (findings if study.results.manifest["progress"]["summarised"] else ()):
        yield from module.sections(study)
