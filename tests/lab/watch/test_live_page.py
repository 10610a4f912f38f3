import asyncio
import socket
import subprocess
import sys
from contextlib import AsyncExitStack
from html import unescape
from http.client import HTTPConnection
from unittest.mock import Mock
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from kit.brokers import mosquitto
from kit.browser import chromium, resize
from kit.echo import echo_node
from kit.networks import homes, parts, until
from scripnet.cli.text.results import show_summary
from scripnet.designer.model.environment import Conditions
from scripnet.lab.watch import summary
from scripnet.lab.watch.counters import CounterBoard
from scripnet.lab.watch.server import PageServer, serving
from scripnet.lab.watch.summary import summarise
from scripnet.node import BadInput, Node
from scripnet.node.discovery import observer
from scripnet.protocol.charter import Card, Charter, Network, Pass
from scripnet.protocol.counters import Counters, Tally, counters_topic
from scripnet.protocol.encoding import encode
from scripnet.protocol.keys import Identity
from scripnet.protocol.messages import Presence
from scripnet.protocol.topics import Topics

HOSTILE = '<img src=x onerror="hit=1">\\"} 1'


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr("scripnet.lab.watch.server.EVERY", 0.05)


class Cast:
    """A network whose designer signs names that `issue` would refuse."""

    def __init__(self, *names):
        designer = Identity(bytes(32))
        self.members = [Identity(bytes([n + 1]) * 32) for n in range(len(names))]
        cards = [Card(name, m.key, bytes(32)) for name, m in zip(names, self.members, strict=True)]
        charter = Charter(designer.key, 5.0, 0.95, 0.5, 1.0, 1, (cards[0],), 1, 1)
        self.network = Network(designer.sign(b"", charter))
        self.passes = [designer.sign(self.network.id, Pass(card)) for card in cards]

    def presence(self, n, online=True, services=("echo",), signer=None):
        signer = self.members[n if signer is None else signer]
        record = signer.sign(self.network.id, Presence(self.passes[n], online, services))
        return Topics(self.network.id).presence(self.members[n].key, n == 0), encode(record)

    def counters(self, n, *counts, run=1):
        record = self.members[n].sign(
            self.network.id, Counters(self.passes[n], run, Tally(*counts))
        )
        return counters_topic(self.network.id, self.members[n].key), encode(record)


@pytest.fixture
def staged(monkeypatch):
    """A cast, and a link through which the test plays the broker."""
    cast, link = Cast("ada", HOSTILE, "W" * 60), Mock(connected=True)
    link.open = link.close = lambda: asyncio.sleep(0)
    monkeypatch.setattr("scripnet.lab.watch.counters.MqttLink", lambda broker: link)
    monkeypatch.setattr(
        "scripnet.lab.watch.counters.find_network",
        lambda *_: asyncio.sleep(0, cast.network),
    )
    return cast, link


def get(url, path, **headers):
    connection = HTTPConnection("127.0.0.1", urlsplit(url).port, timeout=20)
    try:
        connection.request("GET", path, headers=headers)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()
    finally:
        connection.close()


def samples(url, name, label=None):
    families = text_string_to_metric_families(get(url, "/metrics")[1])
    found = (s for family in families for s in family.samples if s.name == f"scripnet_{name}")
    return {sample.labels.get(label): sample.value for sample in found}


def names(url):
    return set(samples(url, "member_online", "name"))


async def test_members_are_found_on_a_broker_that_retains_nothing(tmp_path):
    with mosquitto("allow_anonymous true\nretain_available false") as server:
        paths = homes(tmp_path, [1] * 4, 1, witnesses=["ada"], committee=1)
        witness, seller = (echo_node(path, server.url) for path in paths[:2])
        buyer = Node(paths[2], server.url)
        async with AsyncExitStack() as stack:
            for node in (witness, buyer):
                await stack.enter_async_context(node)
            async with seller:
                for node in (witness, seller, buyer):
                    await parts(node).announcer.announced()
                url, _ = await stack.enter_async_context(serving(str(tmp_path), server.url, 0))
                await until(lambda: names(url) == {"ada", "bob", "cy"})
            await until(lambda: names(url) == {"ada", "cy"})
            server.kill()
            await until(lambda: samples(url, "broker_connected") == {None: 0})
            assert "The broker is not connected" in get(url, "/")[1] and not names(url)
            server.start()
            await until(lambda: names(url) == {"ada", "cy"})


async def test_metrics_keep_names_as_text_and_never_count_down(staged):
    cast, link = staged
    async with serving("", None, 0) as (url, _):
        assert samples(url, "efficiency_ratio") == {}
        link.on_message(*cast.presence(1))
        link.on_message(*cast.counters(1, 5, 3))
        await until(lambda: samples(url, "efficiency_ratio") == {None: 5 / 8})
        assert names(url) == {HOSTILE} and "<img" not in get(url, "/")[1]
        link.on_connect()
        link.on_message(*cast.counters(1, 1, run=2))
        await until(lambda: samples(url, "efficiency_ratio") == {None: 6 / 9})
        expected = {"trades": 6, "no_token": 3, "refused": 0, "failed": 0}
        assert samples(url, "requests_total", "outcome") == expected
        assert not names(url)


@pytest.mark.parametrize(
    ("options", "assumed"),
    [
        ({}, ["exact, for 3 peers", "one server a request", "the charter's threshold"]),
        ({"tries": 2}, ["exact, for 3 peers", "up to 2 servers a request"]),
        ({"tries": 9}, ["up to 2 servers a request"]),
        ({"tries": 9, "spread": 0.1}, ["up to 9 servers a request", "a spread of 0.1"]),
        ({"spread": 0.1, "activity": 0.2}, ["ask unequally", "spread 0.1 and activity 0.2"]),
    ],
)
async def test_the_page_and_the_terminal_say_what_the_prediction_assumes(
    staged, capsys, options, assumed
):
    cast, link = staged
    async with serving("", None, 0, conditions=Conditions(**options)) as (url, board):
        for n in range(3):
            link.on_message(*cast.counters(n, 3, n))
        await until(lambda: "12 requests, reported by 3 members" in get(url, "/")[1])
        page = unescape(get(url, "/")[1])
        show_summary(summarise(board.read(0)))
    text = capsys.readouterr().out
    for shown in (page, text):
        assert all(words in shown for words in assumed)
        assert ("exact" in shown) == ("continuum" in shown) == ("spread" not in options)
    assert "<h1>75.0% of requests ended in trade.</h1>" in page
    assert ["W" * 60, "5", "60.0%", "3", "2", "0", "0", "0"] in map(str.split, text.splitlines())


@pytest.mark.parametrize(
    ("host", "status"),
    [("localhost:1", 200), ("[::1]:1", 200), ("site.invalid", 403), ("[", 403), ("", 403)],
)
async def test_on_loopback_only_its_own_names_are_answered(staged, host, status):
    async with serving("", None, 0) as (url, _):
        assert url.startswith("http://127.0.0.1:")
        assert [get(url, path, Host=host)[0] for path in ("/", "/metrics")] == [status] * 2


def test_off_loopback_any_name_is_answered():
    with PageServer("0.0.0.0", 0) as server:
        assert server.answers_to("watch:8000")


def test_with_names_to_allow_the_check_stays_on_off_loopback():
    with PageServer("0.0.0.0", 0, ["Watch"]) as server:
        assert all(map(server.answers_to, ("watch:8000", "localhost", "127.0.0.1:1", "192.0.2.1")))
        assert not any(map(server.answers_to, ("site.invalid", "watch.site.invalid", "", "[")))
    with pytest.raises(BadInput, match="name alone"):
        PageServer("127.0.0.1", 0, ["http://watch:8000"])


def test_a_port_that_cannot_be_used_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(BadInput, match="in use"):
        PageServer("127.0.0.1", taken.getsockname()[1])
    with pytest.raises(BadInput, match="65535"):
        PageServer("127.0.0.1", 65536)


def test_the_roll_takes_only_a_members_own_word():
    cast = Cast("ada", "b\nob")
    members = observer.PresenceObserver(cast.network, Mock())
    topic, online = cast.presence(1)
    members.receive(*cast.presence(1, signer=0))
    members.receive(cast.presence(0)[0], online)
    members.receive(topic, b"junk")
    assert (members.read().members, members.ignored) == (0, 3)
    members.receive(topic, online)
    assert [member.name for member in members.read().listed] == ["b\ufffdob"]
    members.receive(*cast.presence(1, online=False))
    members.receive(members.topics[1], online)  # a replayed answer
    assert members.read().members == 0


def test_a_new_connection_keeps_only_what_came_on_it():
    cast, link = Cast("ada", "bob"), Mock(connected=True)
    members = observer.PresenceObserver(cast.network, link)
    members.receive(*cast.presence(0))
    link.connected = False
    members.receive(*cast.presence(1))  # retained, and given while the link subscribes
    link.connected = True
    members.restart()
    assert [member.name for member in members.read().listed] == ["bob"]


def test_members_are_called_once_a_minute_and_on_a_new_connection():
    members = observer.PresenceObserver(Cast("ada").network, link := Mock())
    for second in range(100):
        members.call(second)
    assert link.publish.call_count == 2
    members.restart()
    members.call(100)
    assert link.publish.call_count == 3


def test_the_roll_is_bounded(monkeypatch):
    monkeypatch.setattr(observer, "FOLLOWED", 3)
    monkeypatch.setattr(observer, "LISTED", 2)
    cast = Cast(*"dcba")
    members = observer.PresenceObserver(cast.network, Mock())
    for n in range(4):
        members.receive(*cast.presence(n, services=tuple("uvwxyz")))
    online = members.read()
    assert (online.members, online.full) == (3, True)
    assert [(m.name, m.more_services) for m in online.listed] == [("b", 2), ("c", 2)]


def test_history_spans_the_whole_watch_in_few_points():
    history, reading = summary.Timeline(), CounterBoard(Cast("ada").network).read(0)
    for second in range(5000):
        points = history.add(second, reading)
        assert len(points) <= summary.POINTS and (points[0][0], points[-1][0]) == (0, second)


def test_the_command_says_which_port_it_picked(tmp_path, mosquitto_url):
    homes(tmp_path, [1, 1], 1)
    command = [sys.executable, "-m", "scripnet.cli", "watch", tmp_path, "--serve", "0"]
    with subprocess.Popen([*command, "--broker", mosquitto_url], stdout=subprocess.PIPE) as watcher:
        try:
            url = watcher.stdout.readline().decode().split()[-1]
            assert samples(url, "broker_connected") == {None: 1}
            watcher.terminate()
            assert watcher.wait() == 0 and b"No member has reported" in watcher.stdout.read()
        finally:
            watcher.kill()


@pytest.mark.slow
async def test_the_page_in_a_browser(staged):
    cast, link = staged
    with chromium() as browser:

        def shows(text):
            return until(lambda: text in browser.execute_script("return document.body.innerText"))

        async with serving("", None, 0) as (url, _):
            resize(browser, 375)
            browser.get(url)
            await shows("No request has been reported")
            for n in range(3):
                link.on_message(*cast.presence(n, services=("echo", "s" * 60)))
                link.on_message(*cast.counters(n, 3, 1))
            await shows("75.0% of requests ended in trade.")
            await shows("predicted\n57.1%")
            await shows("ada\t4\t75.0%\t3\t1\t0\t0\t0")
            await shows("seconds of watching")
            await shows(HOSTILE)
            assert browser.execute_script("return document.images.length") == 0
            root = "document.documentElement"
            assert browser.execute_script(f"return {root}.scrollWidth <= {root}.clientWidth")
            assert browser.execute_script("return innerWidth") == 375
            assert browser.get_log("browser") == []
            link.connected = False
            await shows("The broker is not connected")
            assert not browser.find_element("id", "gone").is_displayed()
        await shows("The watcher does not answer")


async def test_head_is_answered_as_get_is_but_with_no_body(staged):
    async with serving("", None, 0) as (url, _):
        for path, status in (("/", b"200"), ("/metrics", b"200"), ("/none", b"404")):
            with socket.create_connection(("127.0.0.1", urlsplit(url).port), 20) as link:
                link.sendall(f"HEAD {path} HTTP/1.0\r\nHost: localhost\r\n\r\n".encode())
                with link.makefile("rb") as answer:
                    head, _, body = answer.read().partition(b"\r\n\r\n")
            assert (head.split()[1], body) == (status, b"") and b"Content-Length" in head
