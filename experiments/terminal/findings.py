"""The findings of an analysis, as lines."""

from collections.abc import Iterable, Iterator
from itertools import groupby

from experiments.terminal.text import aligned, wrapped
from testbed.engine.contracts.finding import Finding


def finding_lines(findings: Iterable[Finding]) -> Iterator[str]:
    for topic, group in groupby(findings, key=lambda finding: finding.topic):
        yield topic
        for finding in group:
            yield from wrapped(finding.statement, "  ", "    ")
            yield from (f"      {line}" for line in aligned(finding.table))
        yield ""
