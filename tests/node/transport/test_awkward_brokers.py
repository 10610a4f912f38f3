"""Brokers that refuse, drop or limit without a word."""

import asyncio
import getpass
import signal
from contextlib import asynccontextmanager

import pytest

from kit.brokers import mosquitto
from kit.connections import either_connection  # noqa: F401
from kit.networks import homes, parts, running, until
from scripnet.node import BrokerError, Node, Unreachable
from scripnet.node.transport import fast_connection, health
from scripnet.node.transport import link as links
from scripnet.node.transport.portable_connection import PortableConnection

OPEN = f"allow_anonymous true\nuser {getpass.getuser()}\n"


@asynccontextmanager
async def linked(url, *topics, will=None):
    link, heard = links.MqttLink(url), []
    link.on_message = lambda topic, payload: heard.append((topic, len(payload)))
    for topic in topics:
        link.subscribe(topic)
    try:
        await link.open(will)
        yield link, heard
    finally:
        await link.close()


def said(caplog, words):
    return sum(words in record.getMessage() for record in caplog.records)


async def test_a_publish_never_overtakes_a_change_of_subscriptions(mosquitto_url):
    async with linked(mosquitto_url, "order/left") as (link, heard):
        link.unsubscribe("order/left")
        link.subscribe("order/new")
        link.publish("order/left", b"")
        link.publish("order/new", b"")
        link.flush()
        await until(lambda: heard)
        assert heard == [("order/new", 0)]


async def test_many_topics_go_eight_at_a_time(mosquitto_url):
    async with linked(mosquitto_url) as (link, _), linked(mosquitto_url) as (other, _):
        follow, sizes, heard = link._connection.follow, [], []
        link._connection.follow = lambda t, answer: (sizes.append(len(t)), follow(t, answer))
        link.on_message = lambda *message: heard.append(message)
        for i in range(300):
            link.subscribe(f"many/{i}")
        await link.subscribed()
        other.publish("many/299", b"")
        await until(lambda: heard)
        assert (max(sizes), sum(sizes)) == (8, 300)


async def test_untested_versions_get_the_plain_connection(mosquitto_url, monkeypatch):
    monkeypatch.setattr(fast_connection, "TESTED", set())
    async with linked(mosquitto_url) as (link, _):
        assert isinstance(link._connection, PortableConnection)


async def test_members_trade_where_retaining_is_refused(tmp_path, caplog):
    with mosquitto(OPEN + "retain_available false") as broker:
        async with running(homes(tmp_path, [1, 1], 2), broker.url) as (ada, bob):
            assert await ada.request("shout", b"a", peer=bob.id) == b"A"
            assert not parts(ada).link.retains
    assert said(caplog, "refuses retained") == 2


async def test_a_link_with_no_will_learns_that_retaining_is_refused():
    with mosquitto(OPEN + "retain_available false") as broker:
        async with linked(broker.url, "kept") as (link, heard):
            await until(lambda: link.publish("kept", b"x", retain=True) or heard)
            assert not link.retains


async def test_an_outage_is_not_taken_for_a_refusal_to_retain():
    with mosquitto() as broker:
        async with linked(broker.url, will=("will", b"gone")) as (link, _):
            link.publish("kept", b"x", retain=True)
            broker.kill()
            await until(lambda: not link.connected)
            await link.subscribed()
            broker.start()
            await until(lambda: link.connected)
            assert link.retains


async def test_a_node_that_does_not_hear_itself_says_so(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(health, "GRACE", 0.05)
    monkeypatch.setattr(health, "IDLE", 0.05)
    acl, (home, _) = tmp_path / "acl", homes(tmp_path / "n", [1, 1], 2)
    acl.write_text("topic readwrite #\n")
    with mosquitto(OPEN + f"acl_file {acl}") as broker:
        async with Node(home, broker.url) as node:
            acl.write_text("topic read #\n")
            broker.process.send_signal(signal.SIGHUP)
            await until(lambda: said(caplog, "acl_file"))
            with pytest.raises(Unreachable, match="acl_file"):
                await node.request("shout", b"a", peer="00" * 32, timeout=0.1)
        with pytest.raises(BrokerError, match=r"own messages.*acl_file"):
            await Node(home, broker.url).__aenter__()


async def test_a_stalled_line_is_not_taken_for_deafness(monkeypatch, caplog):
    monkeypatch.setattr(health, "GRACE", 0.01)
    with mosquitto() as broker:
        async with linked(broker.url, "me", will=("me", b"gone")) as (link, heard):
            broker.process.send_signal(signal.SIGSTOP)
            link.publish("me", b"here")
            await asyncio.sleep(2 * health.ROUNDS * health.GRACE)
            assert not link.deaf
            broker.process.send_signal(signal.SIGCONT)
            await until(lambda: heard)


async def test_a_packet_limit_is_named_and_then_kept_to(monkeypatch, caplog):
    monkeypatch.setattr(links, "RETRY", (0.01, 5.0))
    with mosquitto(OPEN + "max_packet_size 65536") as broker:
        async with linked(broker.url, "big") as (link, heard):
            link.on_connect = lambda: link.publish("big", bytes(100_000))
            link.on_connect()
            await until(lambda: said(caplog, "max_packet_size"))
            link.publish("big", bytes(60_000))
            await until(lambda: heard)
            assert (heard, link.largest) == ([("big", 60_000)], 65536)
    assert said(caplog, "reconnecting") == 3
