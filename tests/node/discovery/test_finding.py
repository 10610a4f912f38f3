"""Finding members without following them all."""

import asyncio

import pytest

from kit.networks import homes, key, parts, running, until
from scripnet.node.discovery import directory, lookup, presence
from scripnet.protocol.topics import Subject

EVERYONE = "presence/member/+"


@pytest.fixture
def paths(tmp_path):
    return homes(tmp_path, [0, 4, 0, 0], 9, witnesses=["ada"])


def overhear(node):
    link, heard = parts(node).link, []
    on_message, subscribe = link.on_message, link.subscribe
    link.on_message = lambda topic, payload: (heard.append(topic), on_message(topic, payload))
    link.subscribe = lambda topic: (heard.append(topic), subscribe(topic))
    return heard


def sell(node, service):
    @node.service(service)
    async def named(request):
        return node.name.encode()


async def test_a_provider_and_a_name_are_found_without_hearing_of_anyone_else(
    paths, broker, monkeypatch
):
    monkeypatch.setattr(directory.Directory, "_sweep", lambda *_: False)
    async with running(paths, broker) as (_, bob, cy, dee):
        sell(cy, "rare")
        await parts(cy).announcer.announced()
        heard = overhear(bob)
        assert await bob.request("rare") == b"cy"
        assert await bob.request("shout", b"a", peer="cy") == b"A"
        assert not any(dee.id in topic or topic.endswith(EVERYONE) for topic in heard)


@pytest.mark.slow
async def test_providers_that_come_and_go_are_noticed(paths, broker, monkeypatch):
    monkeypatch.setattr(directory.Directory, "_sweep", lambda *_: False)
    monkeypatch.setattr(lookup, "AGAIN", (3600, 3600))
    async with running(paths[:2], broker) as (ada, bob):
        await parts(bob).directory.call_all_providers("shout")
        for _ in range(2):
            async with running(paths[2:3], broker) as (cy,):
                await until(lambda cy=cy: cy.id in bob.providers("shout"))
            await until(lambda: bob.providers("shout") == [ada.id])


async def test_a_provider_that_is_not_followed_is_forgotten_when_it_stops_answering(
    paths, broker, monkeypatch
):
    monkeypatch.setattr(directory, "FOLLOWED", 0)
    monkeypatch.setattr(lookup, "FRESH", 0)
    monkeypatch.setattr(directory.Directory, "_sweep", lambda *_: False)
    async with running(paths[:2], broker) as (ada, bob):
        async with running(paths[2:3], broker) as (cy,):
            await until(lambda: cy.id in bob.providers("shout"))
        await until(lambda: bob.providers("shout") == [ada.id])


async def test_members_that_answer_no_lookup_are_swept_up_and_then_not_followed(
    paths, broker, monkeypatch
):
    monkeypatch.setattr(presence.PresenceAnnouncer, "_topics", lambda self: [])
    async with running(paths, broker) as (_, bob, cy, dee):
        sell(cy, "old")
        assert await bob.request("old") == b"cy"
        assert await bob.request("shout", b"a", peer="dee") == b"A"
        own = parts(bob).directory
        own._sweeping.cancel()
        own._end_sweep()
        assert key(dee) not in own._listed and bob.providers("old") == [cy.id]


async def test_a_flood_of_calls_gets_few_answers_and_starves_no_seeker(paths, broker, monkeypatch):
    monkeypatch.setattr(presence, "ANSWERS", 0)
    monkeypatch.setattr(directory.Directory, "_sweep", lambda *_: False)
    async with running(paths, broker) as (_, bob, cy, dee):
        sell(cy, "rare")
        await parts(cy).announcer.announced()
        heard, post = overhear(dee), parts(dee).post
        post.link.subscribe(answers := post.topics.found(post.me))
        await post.link.subscribed()
        heard.clear()
        for _ in range(200):
            post.link.publish(Subject(post.network.id, "service", "rare").seek(), post.me)
        assert await bob.request("rare") == b"cy"
        await asyncio.sleep(0)
        assert answers not in heard
