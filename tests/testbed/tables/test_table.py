import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed import ConfigError
from testbed.tables import cells, formats
from testbed.tables.numbers import resolution
from testbed.tables.source import Format
from testbed.tables.table import read_table

CLEAN = """time,höhe,flow,open
2024-01-31 23:00,1200.5,-3,1
2024-02-01 00:00,0.25,,0
2024-02-01 01:00,7,4.125,1
2024-02-01 03:30,8,5,1
"""
FRAME = pd.DataFrame(
    {
        "time": pd.to_datetime(
            ["2024-01-31 23:00", "2024-02-01 00:00", "2024-02-01 01:00", "2024-02-01 03:30"]
        ),
        "höhe": [1200.5, 0.25, 7, 8],
        "flow": [-3, np.nan, 4.125, 5],
        "open": [1.0, 0, 1, 1],
    }
)
HEAD, *BODY = CLEAN.splitlines()


@pytest.fixture
def read(tmp_path):
    def read(content, **keys):
        (tmp_path / "data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / "data.csv", Format(**keys), "plant.format")

    return read


def assert_clean(table):
    timeline = table.timeline
    assert timeline.seconds.tolist() == [0, 3600, 7200, 16200]
    assert (timeline.stamps == FRAME.time.to_numpy()).all()
    for name in ("höhe", "flow", "open"):
        np.testing.assert_array_equal(table.numbers(table.find(name))[timeline.rows], FRAME[name])


def dated(pattern):
    return FRAME.to_csv(index=False, date_format=pattern)


SPELLINGS = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
    },
    "carriage returns": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "spaces": FRAME.to_csv(index=False, sep="\t", na_rep="NA").replace("\t", "   "),
    "padded": CLEAN.replace(",", " , ").upper().replace("\n", ",\n\n"),
    "a title, units and a total": "\n".join(
        ["Pump log", "Exported,2024-03-01,,", HEAD, ",m,m3/s,-", *BODY, "Total,1,2,3"]
    ),
    "comments": "# made by a logger\n# " + CLEAN,
    "joined files": "\n".join(["sep=,", HEAD, *BODY[:2], HEAD, *BODY[1:]]),
    "newest first": "\n".join([HEAD, *BODY[::-1]]),
    "flags": CLEAN.replace(",1\n", ",TRUE\n").replace(",0\n", ",false\n"),
    "markers": CLEAN.replace(",,", ",-999,"),
    "odd numbers": CLEAN.replace("-3", "\N{MINUS SIGN}3")
    .replace("1200.5", '"1,200.5"')
    .replace(",,", ",#DIV/0!,"),
    "date and time apart": CLEAN.replace("time", "date,time").replace(" ", ","),
    "year, month and day apart": dated("%Y;%m;%d;%H;%M")
    .replace(",", ";")
    .replace("time", "year;month;day;hour;minute"),
    "spreadsheet dates": FRAME.assign(time=(FRAME.time - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1))
    .rename(columns={"time": "date"})
    .to_csv(index=False),
    "unix": FRAME.assign(time=(FRAME.time - pd.Timestamp("1970")) // pd.Timedelta(seconds=1)).to_csv(
        index=False
    ),
    **{
        pattern: dated(pattern)
        for pattern in (
            "%d/%m/%y %H:%M",
            "%m/%d/%Y %I:%M %p",
            "%d.%m.%Y %H:%M:%S",
            "%d %b %Y %H:%M",
            "%B %d, %Y %H:%M",
            "%Y%m%d%H%M",
            "%Y%m%dT%H%M%SZ",
        )
    },
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_clean_table(name, read):
    assert_clean(read(SPELLINGS[name]))


def test_parquet_and_workbooks(tmp_path):
    FRAME.astype({"open": bool, "flow": "float32"}).set_index("time").to_parquet(tmp_path / "a.parquet")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Read me": ["words"]}).to_excel(book, sheet_name="Notes", index=False)
        FRAME.to_excel(book, sheet_name="Log", index=False, startrow=2, startcol=1)
    assert_clean(read_table(tmp_path / "a.parquet"))
    assert_clean(read_table(tmp_path / "a.xlsx"))


@given(
    st.lists(st.lists(st.floats(-900, 900), min_size=3, max_size=3), min_size=3, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), ("|", ".")]),
    st.booleans(),
)
def test_numbers_come_back_exactly(tmp_path_factory, rows, marks, header):
    path, frame = (
        tmp_path_factory.mktemp("table") / "a.txt",
        pd.DataFrame([[0.5, 0.25, 0.5], *rows], columns=list("abc")),
    )
    frame.to_csv(path, sep=marks[0], decimal=marks[1], header=header, index=False)
    table = read_table(path, Format(missing=[]))
    assert table.names == (list("abc") if header else ["x1", "x2", "x3"])
    assert np.array([table.numbers(name) for name in table.names]).T.tolist() == frame.values.tolist()


def test_it_says_what_it_assumed(read):
    table = read(("Title\n" + dated("%d/%m/%Y %H:%M")).replace(",,", ",-999,").encode("cp1252"))
    assert_clean(table)
    keys = [note.rpartition("(")[2] for note in table.source.notes]
    assert keys == [f"plant.format.{key})" for key in ("encoding", "header", "day_first", "missing")]


def test_a_marker_among_like_values_is_a_value(read):
    assert read("a\n-1200\n-999\n-700\n").numbers("a").tolist() == [-1200, -999, -700]


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("form", ["in order", "sorted", "with the zone's key", "with offsets"])
def test_clock_changes_leave_even_steps(read, minutes, form):
    true = pd.date_range("2023-10-28 20:00", "2024-03-31 06:00", freq=f"{minutes}min", tz="Europe/Berlin")
    kept = np.flatnonzero((true < "2023-10-29 07:00+01:00") | (true > "2024-03-30 21:00+01:00"))
    frame = pd.DataFrame(
        {"time": true[kept] if form == "with offsets" else true[kept].tz_localize(None), "k": kept}
    )
    frame = frame.sort_values("time", kind="stable") if form == "sorted" else frame
    table = read(frame.to_csv(index=False), **({"timezone": "Europe/Berlin"} if "key" in form else {}))
    timeline = table.timeline
    assert timeline.seconds.tolist() == (60 * minutes * table.numbers("k")[timeline.rows]).tolist()
    assert timeline.seconds_at(timeline.stamps[-1:]) == timeline.seconds[-1]


@pytest.mark.parametrize(
    ("content", "keys", "seconds"),
    [
        ("Time (min),a\n2,1\n3.5,1\n", {}, [120, 210]),
        ("clock,a\n23:59:30,1\n00:00:10,1\n", {}, [0, 40]),
        ("1 2\n3 4\n", {"period": 180}, [0, 180]),
        ("n,a\n1,1\n3,1\n", {"time": "n", "time_format": "h"}, [3600, 10800]),
        ("when,a\n01/02/2024,1\n02/02/2024,1\n", {"day_first": True}, [0, 86400]),
        ("when,a\n01/02/2024 23:00,1\n02/02/2024 00:00,1\n", {}, [0, 3600]),
        (
            "when,a\nday 5 of 2024,1\nday 7 of 2024,1\n",
            {"time": "when", "time_format": "day %j of %Y"},
            [0, 172800],
        ),
    ],
)
def test_other_clocks(read, content, keys, seconds):
    assert read(content, **keys).timeline.seconds.tolist() == seconds


def test_long_lines_without_a_header_are_signals(read):
    table = read("\n".join(" ".join(f"{k + j}.5" for k in range(150)) for j in range(3)))
    assert (table.names, table.numbers("x2")[:2].tolist()) == (["x1", "x2", "x3"], [1.5, 2.5])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEAD, "no rows of data"),
        (CLEAN.replace(",7,", ",about 7,"), "line 4: 'about 7' in the column höhe is not a number"),
        (CLEAN.replace("1200.5", "ca. 1200"), "line 2: 'ca. 1200'"),
        ("t,a\n01/02/2024,1\n02/02/2024,1\n", "line 2: .*plant.format.day_first"),
        ("t;a\n1;1,234\n2;5,678\n", "'1,234' .*plant.format.decimal"),
        ("t;a\n1;1,5\n2;2.5\n3;3,5\n", "line 3: '2.5'"),
        ("a\n1,5\n2,5\n", "line 2: has 2 cells, and the header has 1"),
        (CLEAN.replace("01:00", "00:00"), "line 4: has the same time as line 3.*plant.format.timezone"),
        (CLEAN.replace("02-01 03", "02-31 03"), "line 5: .* not a valid date"),
        (CLEAN.replace("open", "flow"), "2 columns called 'flow'"),
        (CLEAN.replace(",7,", ',"7,') + "1,2,3,4\n" * 30, "line 4: a quotation mark is not closed"),
        ("time,a\n45322.5,1\n45322.75,2\n", "plant.format.time_format to s or excel"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        (b"PK\x03\x04junk", "no readable xlsx"),
        (b"PAR1junk", "damaged Parquet"),
    ],
)
def test_a_fault_or_an_ambiguity_is_named(read, content, message):
    with pytest.raises(ConfigError, match=f"data.csv.*{message}"):
        table = read(content)
        _ = table.timeline, [table.numbers(name) for name in table.names if table.kinds[name] == "number"]


def test_limits(read, monkeypatch):
    monkeypatch.setattr(cells, "MOST_CELLS", 10)
    with pytest.raises(ConfigError, match="5 rows of 4 columns, and the limits are 10 cells"):
        read(CLEAN)
    monkeypatch.setattr(formats, "MOST_BYTES", 10)
    with pytest.raises(ConfigError, match="MB, and the limit is"):
        read(CLEAN)


def test_resolution():
    assert [resolution(np.array(v)) for v in ([1, 20, np.nan], [0.07, 93.63], [1 / 3])] == [1, 0.01, 0]


def test_a_new_file_format_is_one_reader(tmp_path, monkeypatch):
    records = formats.FileFormat("JSON", b"[{", lambda source, content: pd.DataFrame(json.loads(content)))
    monkeypatch.setattr(formats, "FORMATS", [*formats.FORMATS, records])
    (file := tmp_path / "log").write_text('[{"time": 4, "level": 1.5}, {"time": 2, "level": 0.5}]')
    table = read_table(file)
    assert table.timeline.seconds.tolist() == [2, 4]
    assert table.numbers("level")[table.timeline.rows].tolist() == [0.5, 1.5]
    file.write_bytes(b"%PDF")
    with pytest.raises(ConfigError, match="Save it as CSV, xlsx, Parquet or JSON"):
        read_table(file)
