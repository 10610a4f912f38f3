import gzip

import pytest

from scripnet.designer.options import ScripnetWarning
from scripnet.lab.traces.reader import read_trace
from scripnet.protocol.errors import BadInput

pytestmark = pytest.mark.filterwarnings("error")

COMMON = r"""198.51.100.7 - ada [04/Mar/2021:12:00:00 +0100] "GET /a,b;c|d HTTP/1.1" 200 12
2001:db8::1 - Bo Li [04/Mar/2021:05:30:00 -0500] "GET /\"from\" to HTTP/1.1" 404 -
::1 - ada [04/Mar/2021:16:15:00 +0530] "-" 408 0
box.example.org id cy [04/Mar/2021:11:00:01 +0000] "\x16\x03" 400 0
"""
COMBINED = COMMON.replace("\n", r' "-" "Bot \"x\" [1] (from a, to b)"' + "\n")
HOSTS = ["2001:db8::1", "::1", "198.51.100.7", "box.example.org"]


@pytest.fixture
def read(tmp_path):
    def read(data, *options, **more):
        (path := tmp_path / "log").write_bytes(data.encode() if isinstance(data, str) else data)
        return read_trace(path, *options, **more)

    return read


def clients(trace):
    return [trace.names[client] for client in trace.clients]


@pytest.mark.parametrize("columns", [None, "client", "client,time", "client,-,-,time"])
@pytest.mark.parametrize(
    "data",
    [
        COMMON,
        COMBINED,
        gzip.compress(COMBINED.encode(), mtime=0),
        f"4\n{COMMON}\n".replace("\n", "\r\n"),
        "".join(f"files.example.org:443 {line}" for line in COMBINED.splitlines(True)),
    ],
    ids=range(5),
)
def test_each_host_asks_any_provider_at_its_time(read, data, columns):
    trace = read(data, columns)
    assert (clients(trace), set(trace.servers.tolist())) == (HOSTS, {-1})
    assert trace.span.text == "2021-03-04 10:30:00 to 2021-03-04 11:00:01 (30.0 minutes)"


def test_the_user_may_be_the_client(read):
    assert clients(read(COMBINED, "-,-,client,time")) == ["Bo Li", "ada", "ada", "cy"]


def test_a_line_cut_short_is_named(read):
    data = f"{COMMON * 100}198.51.100.9 - - [04/Ma\n{COMMON}"
    with pytest.raises(BadInput, match=r"line 401: .* no line of an access log"):
        read(data)
    with pytest.warns(ScripnetWarning, match="skipped 1 bad row"):
        assert len(read(data, skip_bad_rows=True)) == 404
