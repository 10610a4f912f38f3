"""Rows that cannot be used, and times that cannot be right."""

from datetime import UTC, datetime, timedelta
from random import Random

import numpy as np
import pandas as pd
import pytest

from scripnet.designer.options import ScripnetWarning
from scripnet.lab import design_from_trace, simulate
from scripnet.lab.traces.reader import read_trace
from scripnet.protocol.errors import BadInput

pytestmark = pytest.mark.filterwarnings("error")

START, DAY = 1_700_000_000, 86_400
HOURS = [START + 3600 * hour for hour in range(600)]
DATES = [datetime.fromtimestamp(time, UTC).replace(tzinfo=None) for time in HOURS]
FORMS = {
    "seconds": HOURS,
    "ms": [1000 * time for time in HOURS],
    "iso": [date.isoformat() for date in DATES],
    "zoned": [f"{date}+01:00" for date in DATES],
    "day first": [f"{date:%d/%m/%Y %H:%M}" for date in DATES],
    "month first": [f"{date:%m/%d/%Y %H:%M}" for date in DATES],
}
NUMBERS = [0, -1, 2**31 - 1, 2**32 - 1, -(2**63), 9_999_999_999, -2208988800, 253402300799]
ODD_DATES = ["1970-01-01", "1970-01-03 04:00", "1900-01-01", "1899-12-30", "0001-01-01"]
ODD_DATES += ["9999-12-31 23:59:59", "2038-01-19 03:14:07", "0000-00-00", "NaT", "", 0, -1]
WRONG = [
    *(("seconds", time) for time in [*NUMBERS, 1000 * START, "nan", "inf", "1970-01-01"]),
    *(("ms", time) for time in (0, -1, START, 10**6 * START)),
    *(("iso", time) for time in ODD_DATES),
    ("zoned", "0001-01-01T00:00:00Z"),
    ("zoned", "1970-01-01"),
    ("day first", "01/01/1970 00:00"),
    ("day first", "0.0"),
    ("month first", "12/31/9999 00:00"),
    ("month first", 0),
]


def rows_at(times):
    random = Random(1)
    return [(*(f"p{n}" for n in random.sample(range(15), 2)), time) for time in times]


def content(trace):
    return trace.names, *(each.tolist() for each in (trace.clients, trace.servers, trace.times))


@pytest.mark.parametrize(("form", "time"), WRONG)
def test_wrong_times_are_refused_by_row_or_skipped_without_a_trace(form, time):
    good, odd = rows_at(FORMS[form]), ("stranger", "p9", time)
    rows = [odd, *good[:400], odd, *good[400:], odd]
    named = "row 1: the time .*; row 402: .*; row 603: "
    with pytest.raises(BadInput, match=f"{named}.*--skip-bad-rows"):
        design_from_trace(rows, ratio=5, half_life="10d")
    with pytest.warns(ScripnetWarning, match=f"skipped 3 bad rows .*{named}"):
        trace = read_trace(rows, skip_bad_rows=True)
    assert (content(trace), trace.bad_rows) == (content(read_trace(good)), 3)


@pytest.mark.parametrize(
    "odd",
    [
        [0] * 900,
        [946_684_800] * 300,
        [1000 * time for time in HOURS[:500]],
        [0, -1, 5, 2**31 - 1, 1000 * START, 3 * START, 2**63 - 1],
    ],
    ids=range(4),
)
def test_many_wrong_times_do_not_hide_each_other(odd):
    with pytest.warns(ScripnetWarning, match=f"skipped {len(odd)} bad rows"):
        trace = read_trace(rows_at(HOURS + odd), skip_bad_rows=True)
    assert trace.times.tolist() == HOURS


def test_where_times_only_give_the_order_a_placeholder_is_named_and_not_refused():
    with pytest.warns(ScripnetWarning, match="row 601: the time 0 stands for a missing time"):
        result = simulate(trace=rows_at([*HOURS, 0]), supply=2, threshold=4)
    assert result.to_json()["matches"] == 601


@pytest.mark.parametrize(
    "times",
    [
        [*HOURS, START - 400 * DAY],
        [*HOURS, START + 400 * DAY],
        [*range(600), -1],
        [*range(600), 99_999],
        [*range(45_000, 45_600), 0],
        [*DATES, datetime(2013, 11, 20)],
    ],
    ids=range(6),
)
def test_a_far_time_may_be_real_so_it_is_named_and_kept(times):
    with pytest.warns(ScripnetWarning, match="row 601: the time"):
        assert len(read_trace(rows_at(times), weighs_times=True).times) == 601
    with pytest.warns(ScripnetWarning, match="skipped 1 bad row of"):
        assert len(read_trace(rows_at(times), skip_bad_rows=True)) == 600


@pytest.mark.parametrize(
    "times",
    [
        range(600),
        range(-300, 300),
        range(0, 3 * 10**12, 10**9),
        [0] * 300 + [*range(300)],
        [0, 999],
        [0, *range(500, 1100)],
        [*HOURS[:100], *(time + 3000 * DAY for time in HOURS)],
        [datetime(1970, 1, 1) + timedelta(days=n) for n in range(600)],
        [datetime(1850, 1, 1) + timedelta(days=100 * n) for n in range(600)],
        [datetime(1850, 1, 1) + timedelta(days=n) for n in range(600)],
        [datetime(2038, 1, 1) + timedelta(hours=n) for n in range(600)],
    ],
    ids=range(11),
)
def test_an_honest_log_raises_no_doubt(times):
    trace = read_trace(rows_at(times), skip_bad_rows=True, weighs_times=True)
    assert (len(trace.times), trace.bad_rows) == (len(times), 0)


def test_a_placeholder_on_a_row_that_is_left_out_anyway_is_no_fault():
    assert read_trace([*rows_at(HOURS), ("p1", "p1", 0)], weighs_times=True).skipped == 1


@pytest.mark.parametrize("kind", ["M8", "m8"])
@pytest.mark.parametrize("unit", ["Y", "M", "W", "D", "h", "m", "s", "10ms", "us", "ns"])
def test_numpys_times_are_seconds_whatever_their_unit(kind, unit):
    times = np.array(["2001", "2004", "2009", "NaT"], "M8[s]")
    times = (times if kind == "M8" else times - times[0]).astype(f"{kind}[{unit}]")
    seconds = times[:3].astype(f"{kind}[s]").astype(float).tolist()
    fields = [("client", "U1"), ("server", "U1"), ("time", times.dtype)]
    rows = [*zip("abab", "baba", times, strict=True)]
    frame = pd.DataFrame(
        {"client": [*"abab"], "server": [*"baba"], "time": times.astype(f"{kind}[ns]")}
    )
    for source in (rows, np.array(rows, fields), frame, frame.to_records(index=False)):
        with pytest.raises(BadInput, match="row 4: the time ''"):
            read_trace(source)
        with pytest.warns(ScripnetWarning, match="skipped 1 bad row"):
            assert read_trace(source, skip_bad_rows=True).times.tolist() == seconds


@pytest.mark.parametrize("year", ["-0001", "-2020", "12020"])
def test_a_numpy_date_off_the_calendar_is_named(year):
    with pytest.raises(BadInput, match="row 601: the time"):
        read_trace(rows_at([*DATES, np.datetime64(f"{year}-01-01")]))


def test_every_kind_of_bad_row_is_named_with_its_line_and_counted(tmp_path):
    lines = [f"{client},{server},{time}," for client, server, time in rows_at(HOURS)]
    lines[200] += '"two\nlines"'
    lines[450:450] = ["x,y,0,", "x", f",y,{START},", "x,y,soon,", "x,y,1,2,3"]
    (path := tmp_path / "log.csv").write_text("\n".join(["client,server,time,note", *lines]))
    named = ".*".join(f"line {line}: " for line in range(453, 458))
    with pytest.warns(ScripnetWarning, match=named):
        plan = design_from_trace(path, ratio=5, half_life="10d", skip_bad_rows=True).to_json()
    clean = design_from_trace(rows_at(HOURS), ratio=5, half_life="10d").to_json()
    assert plan == clean | {"trace": clean["trace"] | {"file": str(path), "bad_rows": 5}}
    span = plan["trace"]["span"]
    assert (span["first"], span["last"]) == (HOURS[0], HOURS[-1])
    assert span["text"].endswith("2023-11-14 22:13:20 to 2023-12-09 21:13:20 (25.0 days)")
