"""What `status`, `watch` and `audit --broker` say while witnesses come and go."""

import asyncio
import json
from contextlib import nullcontext
from random import Random
from urllib.request import ProxyHandler, build_opener

import pytest

from kit.brokers import mosquitto
from kit.echo import echo_node
from kit.networks import homes, parts, running, until
from scripnet.designer.renewal import steps
from scripnet.designer.renewal.changes import RequestedChanges
from scripnet.lab.measures.audit import Votes, audit_witnesses, tally
from scripnet.lab.watch.server import serving
from scripnet.node import running_peer
from scripnet.node.renewal.inquiry import inquiring
from scripnet.node.storage.home import Home
from scripnet.node.transport.link import MqttLink
from scripnet.protocol.tokens import Token, Vote, cast_vote, sign_transfer
from scripnet.protocol.voting import Entry


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr("scripnet.lab.watch.server.EVERY", 0.05)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("scripnet.node.discovery.observer.ANSWER", 0.05)
    monkeypatch.setattr("scripnet.node.renewal.inquiry.SILENCE", 0.05)


def shows(url, *lines):
    def there():
        with build_opener(ProxyHandler({})).open(url) as page:
            text = page.read().decode()
        return all(line in text for line in lines)

    return until(there)


async def renew(net, url, *nodes):
    """Where the broker keeps nothing, the designer must stay until the nodes have followed."""
    hooks = steps.RenewalHooks(
        lambda network, key: inquiring(network, key, MqttLink(url), Random(0), 30),
        lambda _: asyncio.sleep(0, True),
        lambda: until(lambda: all(node.threshold == 5 for node in nodes)),
    )
    await steps.renew(net, RequestedChanges(threshold=5), hooks, force=not nodes)


@pytest.mark.slow
def test_the_commands_ask_a_broker_only_if_told_to(run, broker, tmp_path, impatient):
    homes(tmp_path / "net", [1] * 4, 1)
    assert "is not known" in run("status net/peers/ada")[1] and run("audit net")[0] == 0
    assert "ada, bob, cy, dee (4 of 4)" in run(f"status net/peers/ada --broker {broker}")[1]
    assert "0 of 4 tokens can move" in run("watch net --seconds 0.2")[1]
    assert "None of the network's tokens" in run("watch net/charter --seconds 0.2")[1]
    code, out, err = run(f"audit net --broker {broker} --json")
    assert (code, json.loads(out)["unsure"]) == (1, 4) and "4 frozen" in err
    (tmp_path / "net/designer.key").unlink()
    code, _, err = run(f"audit net --broker {broker}")
    assert code == 2 and "designer.key is missing" in err
    with Home("net/peers/ada").open() as wallet:

        async def close():
            wallet.close(b"")
            await wallet.database.committed()

        asyncio.run(close())
    assert "has closed the network" in run("status net/peers/ada")[1]


async def test_witnesses_account_for_tokens_that_are_moving(tmp_path, mosquitto_url):
    async with running(homes(tmp_path, [2, 1, 1, 0], 5), mosquitto_url) as (ada, bob, _, dee):
        await ada.request("shout", peer=dee.id)
        found = await audit_witnesses(tmp_path, mosquitto_url)
        assert found.holdings == {"ada": 1, "bob": 1, "cy": 1, "dee": 1} and not found.unheard
        for client, server in [(ada, bob), (bob, ada)] * 2:
            auditing = asyncio.create_task(audit_witnesses(tmp_path, mosquitto_url))
            while not auditing.done():
                await client.request("shout", peer=server.id)
                await server.request("shout", peer=client.id)
            assert (found := auditing.result()).clean and found.held + found.pending == 4


def test_split_votes_lose_a_token_and_two_quorums_double_it(tmp_path):
    members = [Home(path) for path in homes(tmp_path, [1, 0, 0, 0], 1)]
    network, (token,) = members[0].network, members[0].grant.tokens
    who = {home.card.key: home.keyring().identity for home in members}
    ada, bob, cy, _ = who
    one, two = (sign_transfer(network, who[ada], token, to, bytes(32)) for to in (bob, cy))

    def audit(*entries, online=who):
        votes = Votes(network, [token])
        for member, entry in zip(who, entries, strict=False):
            votes.add(member, entry)
            votes.complete(member, False)
        found = tally(votes, online, {}).to_json()
        return {name for name, number in found.items() if number == 1} - {"issued"}

    def paid(transfer):
        seats = network.committee(token.serial)[: network.quorum]
        votes = (Vote(n, cast_vote(network, who[k], transfer)) for n, k in enumerate(seats))
        return Entry(Token(transfer, tuple(votes)))

    idle, first, second = Entry(token), Entry(token, one), Entry(token, two)
    assert audit(first, idle, idle, idle) == {"pending"}
    assert audit(first, first, first, second) == {"held"}
    assert audit(first, first, second, second) == {"lost"}
    assert audit(first, first, second) == audit(idle, idle) == {"unsure"}
    assert audit(idle, idle, online={ada, bob}) == {"unsure", "frozen"}
    assert audit(paid(one), paid(two), idle, idle) == {"held", "duplicated"}


@pytest.mark.parametrize("retains", [True, pytest.param(False, marks=pytest.mark.slow)])
async def test_a_watch_follows_a_renewal_and_sees_who_leaves(tmp_path, mosquitto_url, retains):
    forgetful = "allow_anonymous true\nretain_available false"
    with nullcontext() if retains else mosquitto(forgetful) as server:
        broker = server.url if server else mosquitto_url
        ada, bob, cy, dee = (echo_node(p, broker, report=True) for p in homes(tmp_path, [1] * 4, 2))
        async with ada, bob, cy, dee, serving(str(tmp_path), broker, 0) as (url, board):
            await ada.request("echo", peer=bob.id)
            await shows(url, "No witness is away. 4 of 4 tokens can move.")
            await renew(tmp_path, broker, ada, bob, cy, dee)
            await bob.request("echo", peer=ada.id)
            await until(lambda: board.read(0).totals.trades == 2 and board.read(0).reporting == 4)
            await dee.__aexit__()
            await shows(url, "threshold 5", "away: dee (1 of 4)", "One more loss", "3 of 4")
            await shows(url + "metrics", 'witness_away{name="dee"} 1', "tokens_at_risk 4")


async def test_a_node_reports_though_its_start_outran_its_move(
    tmp_path, mosquitto_url, monkeypatch, impatient
):
    path = homes(tmp_path, [1] * 4, 2)[0]
    await renew(tmp_path, mosquitto_url)
    start, stop_peer = (
        running_peer.RunningPeer.start,
        running_peer.RunningPeer._stop_peer,
    )
    stopping, started = asyncio.Event(), asyncio.Event()

    async def stop_slowly(self):
        stopping.set()
        await started.wait()
        await stop_peer(self)

    async def start_in_mid_move(self):
        await start(self)
        await stopping.wait()

    monkeypatch.setattr(running_peer, "WAKING", 0)
    monkeypatch.setattr(running_peer.RunningPeer, "_stop_peer", stop_slowly)
    monkeypatch.setattr(running_peer.RunningPeer, "start", start_in_mid_move)
    async with echo_node(path, mosquitto_url, report=True) as ada:
        started.set()
        await until(lambda: not ada._running_peer._moving)
        assert parts(ada).post.network.charter.threshold == 5 and ada._running_peer._reporter
