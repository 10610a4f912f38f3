"""A trace that Python hands over: rows, an array or a DataFrame."""

import csv
import subprocess
import sys
from collections import namedtuple
from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

from scripnet.designer.options import ScripnetWarning
from scripnet.lab.traces.reader import read_trace
from scripnet.protocol.errors import BadInput

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*look alike.*'007'")

ROWS = [("Zoë", "007", 30), ("007", 7, 10), (7, None, 20), (7, "7", 5)]
REQUESTS = [("007", "7"), ("7", None), ("Zoë", "007")]
HEADINGS = ["client", "server", "time"]


def requests(*given):
    trace = read_trace(*given)
    names = [*trace.names, None]
    return [(names[c], names[s]) for c, s in zip(trace.clients, trace.servers, strict=True)]


@pytest.mark.parametrize(
    "source",
    [
        ROWS,
        (list(row) for row in ROWS),
        [HEADINGS, *ROWS, ()],
        [{k: v for k, v in zip(HEADINGS, row, strict=True) if v is not None} for row in ROWS[::-1]],
        [namedtuple("Row", "when seller buyer")(*row[::-1]) for row in ROWS],
        np.array(ROWS, object),
        np.array([(str(c), str(s or ""), t) for c, s, t in ROWS], "U3,U3,i8").astype(
            [("client", "U3"), ("server", "U3"), ("time", "M8[ns]")]
        ),
        pd.DataFrame(ROWS),
        pd.DataFrame(ROWS, columns=HEADINGS).assign(tags=[[1, 2]] * 4).iloc[:, ::-1],
        pd.DataFrame(ROWS, columns=HEADINGS).astype("string"),
        pd.DataFrame(ROWS, columns=HEADINGS).astype({"client": "category", "time": "M8[s]"}),
        pd.DataFrame(ROWS, columns=HEADINGS).itertuples(),
    ],
    ids=range(12),
)
def test_every_form_gives_the_same_requests(source):
    assert requests(source) == REQUESTS


def test_rows_give_what_their_file_gives(tmp_path):
    random = np.random.default_rng(5)
    names = ["a,b", 'say "x"', "-", "#1", "c;d e", "None", "2.5", "2"]
    rows = [
        (random.choice(names), random.choice([*names, None]), random.integers(50) / 4)
        for _ in range(1000)
    ]
    with (path := tmp_path / "asked.csv").open("w", newline="") as file:
        csv.writer(file).writerows([HEADINGS, *rows])
    with pytest.warns(ScripnetWarning, match="missing value is taken for a peer"):
        assert requests(rows) == requests(path)
        ours, theirs = read_trace(rows), read_trace(path)
    assert (ours.names, ours.skipped) == (theirs.names, theirs.skipped)
    assert sorted(ours.names) == sorted(names)
    assert (ours.in_memory, ours.file, theirs.in_memory) == (True, "rows", False)
    assert read_trace(ours) is ours


@pytest.mark.parametrize("kind", [float, "float32", "Int64"])
def test_a_gap_in_a_column_of_numbers_splits_no_peer(kind):
    frame = pd.DataFrame({"client": [1, 2, 2], "server": [2, None, 1]}).astype({"server": kind})
    for source in (frame, frame.to_numpy(), frame.to_dict("records")):
        assert requests(source) == [("1", "2"), ("2", None), ("2", "1")]


@pytest.mark.parametrize(
    "times",
    [
        [datetime(2024, 2, 1, 9, 0, 0, 5), datetime(2024, 2, 1, 9), datetime(2024, 1, 2)],
        [date(2024, 3, 1), date(2024, 2, 3), date(2023, 12, 13)],
        [datetime(2024, 1, 1, 9, tzinfo=z) for z in (timezone(-timedelta(hours=1)), UTC)]
        + [pd.Timestamp("2024-01-01 09:00", tz="Asia/Tokyo")],
        np.array(["2024-01-01T10:00", "2024-01-01T09:00", "2023-01-01"], "M8[ns]"),
        [timedelta(days=1), pd.Timedelta(hours=2), np.timedelta64(5, "ms")],
        [1000, 1.234, 1e-7],
    ],
    ids=range(6),
)
def test_times_put_rows_in_order(times):
    rows = zip("abc", "xxx", times, strict=True)
    assert [client for client, _ in requests(rows)] == ["c", "b", "a"]


def test_columns_choose_among_a_frames():
    frame = pd.DataFrame({"Tutor": ["a", "b"], "Pupil": ["b", "c"]})
    for columns in ("client=Pupil,server=Tutor", ["server", "client"]):
        assert requests(frame, columns) == [("b", "a"), ("c", "b")]
    with pytest.warns(ScripnetWarning, match="read as client,server"):
        assert requests(frame) == [("a", "b"), ("b", "c")]


@pytest.mark.parametrize(
    ("given", "fault"),
    [
        ([5], "not 5"),
        ([np.array(5)], "not 5"),
        ([b"a,b"], "a file's name"),
        ([{("a", "b"): 3}], "rows in order"),
        ([{("a", "b")}], "rows in order"),
        ([[]], "no requests"),
        ([pd.DataFrame(columns=HEADINGS)], "no requests"),
        ([["ab", "ba"]], "row 1: .* not 'ab'"),
        ([[("a", "b"), None]], "row 2: .* not None"),
        ([[{"client": "a", "server": "b"}, ("a", "b")]], "row 2: a dict"),
        ([[("a", "b"), ("#b",)]], "row 2: 2 columns"),
        ([[("a", "b"), (np.nan, "a")]], "row 2: the client is empty"),
        ([[("a", "b"), ("a", ["b", "c"])]], "row 2: a peer is text"),
        ([[("a", object())]], "row 1: a peer is text"),
        ([[("a", "b\n2")]], "row 1: .* control character$"),
        ([[("a", b"\xff")]], "row 1: .* stray byte"),
        ([[(1, 2.0**60)]], "row 1: .* too large to be exact"),
        ([[("a", "b", 1), ("b", "a", pd.NaT)]], "row 2: the time ''"),
        ([[("a", "b", 1), ("b", "a", date(2024, 1, 1))]], "row 2: .* but row 1 has a number"),
        ([[("a", "b", 1, 2)]], "cannot tell the client"),
        ([[{"server": "a", "who": "b"}]], "cannot tell the client"),
        ([ROWS, 3], "--columns lists"),
        ([ROWS, None, "utf-8"], "--encoding describes a file"),
    ],
)
def test_what_is_no_trace_is_refused_with_its_row(given, fault):
    with pytest.raises(BadInput, match=fault):
        read_trace(*given)


def test_reading_rows_does_not_import_pandas():
    code = (
        "import sys; from scripnet.lab.traces.reader import read_trace; "
        "read_trace([(1, 2), (2, None)]); assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
