"""Old retained records, published again by someone who did not write them."""

import asyncio

import pytest

from kit.networks import a_token, ask_for_offer, homes, key, parts, running, until
from scripnet.lab.watch.counters import CounterBoard
from scripnet.node.discovery import directory
from scripnet.protocol import escrow
from scripnet.protocol.counters import Counters, Tally, counters_topic
from scripnet.protocol.encoding import digest, encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Complaints, Proof
from scripnet.protocol.messages import Presence
from scripnet.protocol.tokens import Vote


@pytest.fixture
def paths(tmp_path):
    return homes(tmp_path, [2, 0, 1, 0], 3)


def presence(node, online, *services):
    keyring = parts(node).post.keyring
    record = Presence(keyring.own, online, services)
    return encode(keyring.identity.sign(keyring.network.id, record))


def topic_of(node):
    return parts(node).announcer.will[0]


def record_publishing(node, monkeypatch):
    link, topics = parts(node).link, []
    publish = link.publish
    monkeypatch.setattr(link, "publish", lambda t, *a, **k: (topics.append(t), publish(t, *a, **k)))
    return topics


async def test_a_presence_counts_only_on_its_members_topic(paths, broker):
    async with running(paths, broker) as (ada, bob, cy, _):
        await until(lambda: bob.id in ada.providers("shout"))
        topics = parts(ada).post.topics
        for topic in (
            topics.presences + "member/zz",
            topic_of(cy),
            topics.presence(key(bob), False),
        ):
            with pytest.raises(Invalid, match="topic"):
                parts(ada).directory.on_presence(topic, presence(bob, False))
        assert bob.id in ada.providers("shout")


@pytest.mark.parametrize("online", [False, True])
async def test_a_replayed_echo_does_not_call_the_repair_off(paths, broker, online):
    async with running(paths[1:], broker) as (bob, cy, _):
        own = parts(bob).announcer
        await until(lambda: own._due is None and own._repair is None)
        parts(cy).link.publish(topic_of(bob), presence(bob, online), retain=True)
        parts(cy).link.publish(topic_of(bob), presence(bob, True, "shout"))
        await until(lambda: own._repair)
        async with running(paths[:1], broker) as (ada,):
            await until(lambda: bob.id in ada.providers("shout"))


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.slow
async def test_a_storm_of_replays_hides_nobody_and_costs_few_repairs(
    paths, broker, monkeypatch, online
):
    async with running(paths, broker) as (ada, bob, cy, _):
        await until(lambda: bob.id in ada.providers("shout"))
        published, old, seen = record_publishing(bob, monkeypatch), presence(bob, online), []
        while (repairs := published.count(topic_of(bob))) < 4:
            parts(cy).link.publish(topic_of(bob), old, retain=True)
            await asyncio.sleep(0.01)
            if repairs >= 2:
                seen.append(bob.id in ada.providers("shout") and key(bob) in parts(ada).post.online)
        assert len(seen) > 10
        assert all(seen)
        await bob.__aexit__()
        await until(lambda: bob.id not in ada.providers("shout"))
        await until(lambda: key(bob) not in parts(ada).post.online)


async def test_replays_do_not_multiply_our_questions(tmp_path, broker, monkeypatch):
    paths = homes(tmp_path, [1, 0, 0], 3, witnesses=["cy"])
    async with running(paths, broker) as (ada, bob, _):
        hurried, old = [], presence(bob, True)
        monkeypatch.setattr(parts(ada).post, "hurry", hurried.append)
        monkeypatch.setattr(directory, "HURRY", 3600)
        for _ in range(100):
            parts(ada).directory.on_presence(topic_of(bob), old)
        assert hurried == [key(bob)]


async def test_members_who_left_displace_nobody(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(directory, "LISTED", 2)
    paths = homes(tmp_path, [1, 0, 0, 0, 0], 3, witnesses=["ada"])
    async with running(paths, broker) as (ada, bob, *others):
        receive = parts(ada).directory.on_presence
        receive(topic_of(bob), presence(bob, True, "shout"))
        for other in others:
            receive(topic_of(other), presence(other, False))
        assert ada.providers("shout") == [bob.id]


async def test_a_proof_counts_on_its_own_topic_and_is_put_back_there(paths, broker, monkeypatch):
    monkeypatch.setattr("scripnet.node.messaging.cheats.SOON", (0.1, 0.2))
    async with running(paths, broker) as nodes:
        ada, bob, cy, _ = nodes
        offer, post = (await ask_for_offer(ada, bob, a_token(ada))).offer, parts(ada).post
        complaint = escrow.complaint(post.network, digest(offer))
        seat = post.network.committee(offer.serial).index
        votes = [
            Vote(seat(key(n)), parts(n).post.keyring.identity.signature(complaint)) for n in nodes
        ]
        proof = encode(Proof(offer, Complaints(tuple(votes[:2]))))
        cheats, topic = parts(cy).cheats, post.topics.frauds + bob.id
        with pytest.raises(Invalid, match="topic"):
            cheats.receive(proof, post.topics.frauds + "zz")
        cheats.receive(proof, topic)
        published = record_publishing(cy, monkeypatch)
        for _ in range(100):
            with pytest.raises(Invalid):
                cheats.receive(b"", topic)
        await until(lambda: key(bob) in parts(ada).cheats)
        assert published.count(topic) == 1


async def test_counters_count_only_on_their_members_topic(paths, broker):
    async with running(paths[:2], broker) as (ada, bob):
        keyring = parts(ada).post.keyring
        network, board = keyring.network.id, CounterBoard(keyring.network)
        counters = encode(keyring.identity.sign(network, Counters(keyring.own, 1, Tally(5))))
        board.receive(counters, counters_topic(network, key(bob)))
        assert (board.read(0).totals, board.read(0).ignored) == (Tally(), 1)
        board.receive(counters, counters_topic(network, key(ada)))
        assert board.read(0).totals == Tally(5)
