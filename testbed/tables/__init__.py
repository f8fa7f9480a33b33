"""Reading users' tables as people really save them.

`read_table` reads one file, and `RecordingFiles` the training data, test data and labels of a recording.
`testbed.Format` overrides what they find out by themselves.
"""

from testbed.tables.recorded import Recorded, Series
from testbed.tables.recording import RecordingFiles
from testbed.tables.source import Source
from testbed.tables.table import Table, read_table
from testbed.tables.timeline import Timeline

__all__ = ["Recorded", "RecordingFiles", "Series", "Source", "Table", "Timeline", "read_table"]
