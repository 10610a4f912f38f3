import traceback
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scripnet.node import BadInput
from scripnet.node.transport.address import Broker, brokers


@pytest.mark.parametrize(
    ("urls", "shown"),
    [
        ("host", "mqtt://host:1883"),
        (" MQTTS://Host/ ", "mqtts://host:8883"),
        ("ws://host", "ws://host:80/mqtt"),
        ("wss://ada:pw@host/a/b?ca=x", "wss://host:443/a/b"),
        ("[::1]:7", "mqtt://[::1]:7"),
        ("a:1, b:2,", "mqtt://a:1 mqtt://b:2"),
        ("mqtt://u:1,2@a,ws://u:p@b", "mqtt://a:1883 ws://b:80/mqtt"),
        (["a", "b,c"], "mqtt://a:1883 mqtt://b:1883 mqtt://c:1883"),
    ],
)
def test_urls_are_read(urls, shown):
    assert " ".join(map(str, brokers(urls))) == shown


@pytest.mark.parametrize(
    "url",
    [
        *("", [], 5, b"host", [None], "http://h", "h:0", "h:65536", "a b", "a..b", "mqtt://"),
        *("mqtt://h/topic", "mqtt://h?ca=x", "mqtts://h?ca=", "mqtts://h?insecure=1"),
        *("mqtts://h?key=k", "mqtt://:pw@h", "mqtt://u:%ff@h", "mqtt://u:p@a,b", "good,h:x"),
    ],
)
def test_a_bad_url_is_bad_input(url):
    with pytest.raises(BadInput):
        Broker.parse(url)


def test_the_url_comes_before_the_environment(monkeypatch):
    for name in ("USERNAME", "PASSWORD", "CA", "CERT", "KEY"):
        monkeypatch.setenv("SCRIPNET_" + name, name.lower())
    monkeypatch.setenv("SCRIPNET_BROKER", "mqtts://a,mqtts://u:p@b?ca=c%2B+d,mqtt://c")
    assert brokers(None) == [
        Broker("a", 8883, "mqtts", "", "username", "password", "ca", "cert", "key"),
        Broker("b", 8883, "mqtts", "", "u", "p", "c++d", "cert", "key"),
        Broker("c", 1883, "mqtt", "", "username", "password"),
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_password_file_is_read_as_editors_save_it(tmp_path, monkeypatch, encoding):
    (tmp_path / "pw").write_bytes("pä ss\r\n".encode(encoding))
    monkeypatch.setenv("SCRIPNET_PASSWORD_FILE", str(tmp_path / "pw"))
    assert Broker.parse("ada@host").password == "pä ss"


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1))
@pytest.mark.slow
def test_any_password_can_be_written_in_a_url(password):
    assert Broker.parse(f"mqtts://ada:{quote(password, safe='')}@host").password == password


@given(
    st.sampled_from(["", "mqtt://", "wss://", "http://", "mqtt:/", "a,mqtts://"]),
    st.lists(st.sampled_from([*"/?#@:,[]%&= \n℀", "://", "4711", "hunter"]), max_size=6),
    st.sampled_from(["host", "host:x", "", "[", "host/path", "host?ca"]),
)
def test_no_part_of_a_password_is_shown_however_the_url_is_malformed(start, pieces, end):
    url = f"{start}ada:{''.join(pieces)}@{end or '/'}"
    try:
        shown = " ".join(f"{broker} {broker!r}" for broker in brokers(url))
    except BadInput as error:
        shown = "".join(traceback.format_exception(error)) + repr(error.__context__)
    assert "hunter" not in shown and "4711" not in shown
