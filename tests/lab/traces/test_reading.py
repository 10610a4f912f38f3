import csv
import gzip

import pytest

from scripnet.designer.options import ScripnetWarning
from scripnet.lab.traces.reader import read_trace
from scripnet.protocol.errors import BadInput

CSV = "client,server,time\nZoë,007,30\n007,7,10\n7,,20\n7,7,5\n"
REQUESTS = [("007", "7"), ("7", None), ("Zoë", "007")]

pytestmark = pytest.mark.filterwarnings("ignore:.*look alike.*'007'")


@pytest.fixture
def read(tmp_path):
    def read(data, *options):
        (path := tmp_path / "trace").write_bytes(data.encode() if isinstance(data, str) else data)
        trace = read_trace(path, *options)
        names = [*trace.names, None]
        return [(names[c], names[s]) for c, s in zip(trace.clients, trace.servers, strict=True)]

    return read


def timed(times):
    return "client;server;time\n" + "".join(f"{n};x;{time}\n" for n, time in enumerate(times))


@pytest.mark.parametrize(
    "data",
    [
        CSV,
        CSV.encode("utf-8-sig"),
        CSV.replace(",", "\t").encode("utf-16"),
        CSV.encode("utf-16-be"),
        gzip.compress(CSV.encode(), mtime=0),
        CSV.replace("\n", "\r"),
        "Requests from client to server;;\r\n;;\r\n" + CSV.replace(",", ";") + ";;\n\n",
        CSV.replace("client,server,time", '"Asked by", Provider ID ,Time (UTC)'),
        CSV.replace("007,7", '"007" , 7') + "client,server,time\n",
        "# FromNodeId ToNodeId t\nZoë 007 30\n% aside\n007\t7  10\n\n7 - 20\n",
        'note,time,to,from\n"two\nlines",30,007,Zoë\n,10,7,007\n,20,,7\n',
    ],
    ids=range(11),
)
def test_every_form_gives_the_same_requests(read, data):
    assert read(data) == REQUESTS


@pytest.mark.filterwarnings("error")
def test_columns_give_the_order_or_the_headings(read):
    assert read("# from a to b\na b 9 2\nb c 9 1\n", "server,client,-,time") == [
        ("c", "b"),
        ("b", "a"),
    ]
    assert read("Tutor,Pupil\na,b\n", "client=Pupil,server=Tutor") == [("b", "a")]
    assert read("Tutor,Pupil,At\na,b,1\n", "server,client,time") == [("b", "a")]


def test_what_is_assumed_is_said(read):
    with pytest.warns(ScripnetWarning, match="read as client,server,time"):
        assert read("a b 1\n") == [("a", "b")]
    with pytest.warns(ScripnetWarning, match="Windows-1252, so line 2 names 'Zoë'"):
        assert read(CSV.encode("cp1252")) == REQUESTS
    with pytest.warns(ScripnetWarning, match="line 6 .* totals"):
        assert read(CSV + "Total,,65\n") == REQUESTS
    assert read("client,server\nЖ,b\n".encode("cp1251"), None, "cp1251") == [("Ж", "b")]


@pytest.mark.parametrize(
    "times",
    [
        ("10", "9.5", "1e2"),
        ("1,5", "1,25", "1.000,5"),
        ("1,500", "900", "1,000,000"),
        ("2024-02-01", "2024-01-31 23:59", "2024-02-01T00:00:01"),
        ("2024-01-01T09:00Z", "2024-01-01T10:00+02:00", "2024-01-01 05:00 -0500"),
        ("01/02/2024", "02/01/2024", "13/02/2024"),
        ("02/01/2024", "01/02/2024", "02/13/2024"),
        ("1/1/24 12:30 PM", "1/1/24 12:30 AM", "1/1/24 1:00 PM"),
        ("Feb 1, 2024", "Tue 2 January 2024", "03-Mar-24"),
        ("9:30", "9:05:10", "10:00"),
        ("2", "1", "2"),
    ],
)
def test_requests_are_in_order_of_time_and_then_of_the_file(read, times):
    assert [client for client, _ in read(timed(times))] == ["1", "0", "2"]


@pytest.mark.parametrize("form", ["{}", "{}.5", "{}-01-01 10:00", "{}-01-01T10:00+01:00"])
def test_a_long_file_keeps_its_order_and_its_lines(read, form):
    data = "client,server,time\n" + "".join(
        f"{n % 7},x,{form.format(2900 - n)}\n" for n in range(600)
    )
    assert read(data) == [(str(n % 7), "x") for n in reversed(range(600))]
    with pytest.raises(BadInput, match="line 602: the time 'nan'"):
        read(data + "1,x,nan\n")


def test_a_date_and_a_time_in_two_columns_are_one(read):
    data = "date,time,client,server\n2024-01-02,08:00,a,b\n2024-01-01,09:00,b,a\n"
    assert read(data) == [("b", "a"), ("a", "b")]


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        (timed(["01/02/2024", "02/01/2024"]), "line 2: the time '01/02/2024' can be read in two"),
        (timed(["13/02/2024", "02/13/2024"]), "line 3: .* unlike '13/02/2024' on line 2"),
        (timed(["1,234", "5"]), "line 2: the time '1,234' can be read in two"),
        (timed(["1", "2024-01-01"]), "line 3: .* is a date, but line 2 has a number"),
        (timed(["90", "15.000", "1.200,25"]), "line 4: .* unlike '15.000' on line 3"),
        (timed(["1", "nan"]), "line 3: the time 'nan' is no number"),
        (timed(["1", ""]), "line 3: the time '' is no number"),
        (timed(["2024-02-30"]), "line 2: the time"),
        ("client,server\n\n,b\n", "line 3: the client is empty"),
        ("client,server\na,b\nLi, Bo,b\n", "line 3: 2 columns are expected, but it has 3"),
        ("client server time\na b 1\na 2\n", "line 3: 3 columns"),
        ('client,server\na,b\nb,"a\na,b\n', "line 3: .* quote left open"),
        ("client,sender,server\na,b,c\n", "line 1: 'client' and 'sender' could each"),
        ("client,tutor\na,b\n", "line 1: cannot tell"),
        ("client,server\na,a\n", "no request from one peer to another"),
        ("", "no requests"),
        (b"PK\x03\x04", "workbook"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "cut short"),
    ],
    ids=range(18),
)
def test_a_fault_is_named_with_its_line(read, data, fault):
    with pytest.raises(BadInput, match=fault):
        read(data)


@pytest.mark.parametrize("two", ["2.0", "2.00", '"2,0"'])
def test_a_whole_number_is_one_peer_however_a_column_wrote_it(read, two):
    with pytest.warns(ScripnetWarning, match=r"\(line 2\) as '2'"):
        found = read(f"client,server\n1,{two}\n2,\n2,{two}\n2,1\n")
    assert found == [("1", "2"), ("2", None), ("2", "1")]


@pytest.mark.parametrize("gap", ["NA", "nan", "NaN", "NULL", "None", "#N/A", "<NA>", r"\N", "-"])
def test_a_missing_value_is_any_provider_unless_it_asks(read, gap):
    rows = [("a", gap), ("b", "a")]
    for reading in (lambda: read(f"client,server\na,{gap}\nb,a\n"), lambda: read_trace(rows)):
        with pytest.warns(ScripnetWarning, match="read as any provider"):
            found = reading()
    assert (found.names, found.servers.tolist()) == (("a", "b"), [-1, 0])
    with pytest.warns(ScripnetWarning, match=r"missing value is taken for a peer.*line 2"):
        assert read(f"client,server\na,{gap}\n{gap},a\n") == [("a", gap), (gap, "a")]


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("Ada", "ada"),
        ("Ada", "Ada."),
        ("Ada L", "Ada  L"),
        ("Ada", "Ada\u200e"),
        ("Ada", "\uff21da"),
        ("Zoë", "ZoÃ«"),
        ("O'Neil", "O\u2019Neil"),
        ("08", "8"),
        ("'08", "08"),
        ("1e3", "1000"),
        ("1,000", "1000"),
    ],
)
def test_names_that_look_alike_are_never_split_in_silence(read, one, other):
    with pytest.warns(ScripnetWarning, match=r"look alike.*\(line 2\) and .*\(line 3\)"):
        assert read(f"client;server\nx;{one}\n{other};x\n") == [("x", one), (other, "x")]


def test_an_id_that_a_spreadsheet_rounded_is_named(read):
    with pytest.warns(ScripnetWarning, match=r"rounded.*1.23457E\+11"):
        read("client,server\na,1.23457E+11\n")


@pytest.mark.filterwarnings("error")
def test_plain_names_raise_no_doubt(read):
    found = read("client,server\nZoë,Nan\n Zoe\u0308\xa0,Na\n1.5,15\n")
    assert found == [("Zoë", "Nan"), ("Zoë", "Na"), ("1.5", "15")]


@pytest.mark.parametrize("before", [0, 300])
def test_a_long_cell_in_an_unused_column_is_passed_over(read, before):
    limit, rows = csv.field_size_limit(), "a,b,\n" * before
    found = read(f'client,server,body\n{rows}b,a,"{"x" * 140_000}"\na,b,\n')
    assert (found[before:], csv.field_size_limit()) == ([("b", "a"), ("a", "b")], limit)


@pytest.mark.parametrize("columns", [None, "client,server,time"])
@pytest.mark.parametrize("separator", [" ", ","])
@pytest.mark.parametrize("count", ["2", "2 2", "2 rows", "2  "])
@pytest.mark.filterwarnings("ignore:.*(no header|looks like a count)")
def test_a_count_on_the_first_line_is_no_request(read, count, separator, columns):
    data = f"{count}\n1 2 5\n2 1 6\n".replace(" ", separator)
    assert read(data, columns) == [("1", "2"), ("2", "1")]
