"""Telling a table's signals from its labels, counters and names."""

import re

import numpy as np

from testbed.tables.kinds import plain_name
from testbed.tables.table import Table

_LABEL = re.compile(
    r"(?:is|has|true)?(?:att|attacke?d?|anomal(?:y|ies|ous)|abnormal|normal|label|lable|fault|faulty|failure"
    r"|changepoint|outlier|malicious|intrusion|class|groundtruth|truth|flag|marker)s?"
    r"(?:flag|label|id|no|number|type|class|attack)?"
)
_LABEL_WORD = re.compile(r"attack|anomal|label|lable|changepoint|groundtruth|malicious|attflag|^target$")
_COUNTER = re.compile(
    r"(?:unnamed\d*|index|idx|id|n|no|nr|row|rowid|sample|step|t|time|timestamp|epoch|seconds|minutes|hours)"
)
_IDENTITY = re.compile(r"(?i:(?:^|[\W_])(?:id|run|serial)$|^simulationrun$)|[a-z](?:Id|ID)$")


def is_label(table: Table, name: str) -> bool:
    """By its name. One that only contains such a word, like angle_of_attack, must also hold no fractions."""
    if _LABEL.fullmatch(plain := plain_name(name)):
        return True
    if not _LABEL_WORD.search(plain):
        return False
    return table.kinds[name] != "number" or not (table.numbers(name) % 1 > 0).any()


def is_index(table: Table, name: str) -> bool:
    """It goes up by one in every row, or rises throughout under a name such as `index`."""
    if table.kinds[name] != "number" or len(table) < 3:
        return False
    steps = np.diff(table.numbers(name))
    named = bool(_COUNTER.fullmatch(plain_name(name))) or (table.named and name == "x1")
    return bool((np.abs(steps) == 1).all() and np.ptp(steps) == 0) or (named and bool((steps > 0).all()))


def why_no_signal(table: Table, name: str) -> str | None:
    if table.kinds[name] != "number":
        return {"text": "text", "time": "times", "missing": "empty"}[table.kinds[name]]
    values = table.numbers(name)
    if np.isnan(values).all():
        return "empty"
    if is_index(table, name):
        return "an index"
    return "a constant id" if _IDENTITY.search(name) and np.nanmin(values) == np.nanmax(values) else None
