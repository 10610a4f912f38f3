"""Calls and presences need no key, yet they neither hide a member nor bury one in answers."""

import asyncio
from random import Random

import pytest

from kit.networks import ask, homes, key, parts, running, shout, until
from kit.releases import environment_of, old_nodes
from scripnet.node import BadInput, Refused
from scripnet.node.client import offers, providers
from scripnet.node.discovery import directory, lookup
from scripnet.node.discovery import presence as announcing
from scripnet.node.files.fetch import sharers
from scripnet.node.storage.home import Home
from scripnet.node.tasks import beside
from scripnet.protocol import files
from scripnet.protocol.messages import Hello
from scripnet.protocol.topics import Subject, cell_of


@pytest.fixture
def paths(tmp_path, monkeypatch):
    """ada is the only witness, and sells nothing that is sought."""
    monkeypatch.setattr(offers, "PATIENCE", 0.3)
    monkeypatch.setattr(providers, "GREETING", 0.3)
    return homes(tmp_path / "net", [4, 0, 0, 0, 0, 0, 0, 0], 9, witnesses=["ada"])


@pytest.fixture
def no_sweep(monkeypatch):
    monkeypatch.setattr(directory.Directory, "_sweep", lambda *_: False)


def place_apart(monkeypatch, far):
    """Every call begins in one cell, which holds everybody but the members `far`."""

    def cell(member):
        return (1, 1) if member in far else (0, 0)

    monkeypatch.setattr(lookup, "cell_of", cell)
    monkeypatch.setattr(announcing, "cell_of", cell)


def key_in(path):
    return Home(path).grant.member.card.key


async def sell(node, service="job"):
    node.service(service)(shout)
    await parts(node).announcer.announced()
    return parts(node).announcer._announced


async def departed(paths, broker, service="job"):
    """The presences of providers that have since left."""
    async with running(paths, broker) as nodes:
        return [await sell(node, service) for node in nodes]


async def answer_calls_with(node, presences, service="job"):
    post, subject = parts(node).post, Subject(parts(node).post.network.id, "service", service)

    def answer(topic, address):
        for presence in presences:
            post.link.publish(post.topics.found(address), presence)

    for area in ((0, 0), (0,), ()):
        parts(node).listen(subject.seek(area), answer)
    await post.link.subscribed()


async def share(node, folder, name, data):
    (folder / node.name).mkdir()
    (folder / node.name / name).write_bytes(data)
    await node.share(folder / node.name)
    await parts(node).announcer.announced()


async def test_replays_from_outside_the_area_called_do_not_end_a_lookup(
    paths, broker, monkeypatch, no_sweep
):
    monkeypatch.setattr(lookup, "ENOUGH", 2)
    place_apart(monkeypatch, set(map(key_in, [paths[1], *paths[3:5]])))
    ghosts = await departed(paths[3:5], broker)
    monkeypatch.setattr(directory, "FOLLOWED", 0)
    async with running(paths[:3], broker) as (ada, bob, mal):
        await sell(bob)
        await answer_calls_with(mal, ghosts)
        await parts(ada).directory.settle("job")
        await until(lambda: bob.id in ada.providers("job"), 5)


async def test_a_request_passes_any_number_of_ghosts_after_waiting_for_one(
    paths, broker, monkeypatch, no_sweep
):
    monkeypatch.setattr(lookup, "ENOUGH", 2)
    monkeypatch.setattr(directory, "FOLLOWED", 0)  # as when their wills have been replaced too
    place_apart(monkeypatch, {key_in(paths[1])})
    ghosts = await departed(paths[3:], broker)
    async with running(paths[:3], broker) as (ada, bob, mal):
        await sell(bob)
        await answer_calls_with(mal, ghosts)
        await parts(ada).directory.settle("job")
        assert len(ada.providers("job")) == 5 and bob.id not in ada.providers("job")
        offer_seeker, asked = parts(ada).offer_seeker, []
        get_offer = offer_seeker._get_offer_from
        offer_seeker._get_offer_from = lambda *terms: asked.append(terms[2]) or get_offer(*terms)
        assert await ada.request("job", b"a") == b"A"
        assert asked[1:] == [key(bob)]


async def test_refusals_widen_a_search_once_and_never_past_its_tries(
    paths, broker, monkeypatch, no_sweep
):
    monkeypatch.setattr(lookup, "ENOUGH", 1)
    place_apart(monkeypatch, {key_in(paths[1])})
    async with running(paths[:3], broker) as (ada, bob, mal):
        mal.strategy = lambda demand: False
        for node in (bob, mal):
            await sell(node)
        await parts(ada).directory.settle("job")
        with pytest.raises(Refused):
            await ada.request("job", tries=1)
        assert ada.providers("job") == [mal.id]
        assert await ada.request("job", b"a") == b"A"
        bob.strategy, search = mal.strategy, parts(ada).directory._lookup("service", "job")
        rounds = search.rounds
        with pytest.raises(Refused):
            await ada.request("job")
        assert search.rounds == rounds


async def test_ghosts_do_not_hide_a_provider_that_answers_no_call(paths, broker, monkeypatch):
    monkeypatch.setattr(directory, "FOLLOWED", 0)
    place_apart(monkeypatch, set())
    ghosts = await departed(paths[3:5], broker)
    async with running(paths[:3], broker) as (ada, bob, mal):
        parts(bob).announcer._topics = list  # as in release 1
        await sell(bob)
        await answer_calls_with(mal, ghosts)
        assert await ada.request("job", b"a") == b"A"


async def test_sharers_without_the_file_do_not_end_a_search(
    paths, broker, tmp_path, monkeypatch, no_sweep
):
    monkeypatch.setattr(lookup, "ENOUGH", 1)
    place_apart(monkeypatch, {key_in(paths[1])})
    async with running(paths[:3], broker) as (ada, bob, mal):
        await share(bob, tmp_path, "song", b"real")
        await share(mal, tmp_path, "other", b"junk")
        assert (await ada.fetch("song", tmp_path / "in")).read_bytes() == b"real"


@pytest.mark.parametrize("trick", ["calls", "will"])
async def test_a_sharer_is_not_hidden_behind_its_namesake(
    paths, broker, tmp_path, monkeypatch, no_sweep, trick
):
    monkeypatch.setattr(sharers, "SETTLE", 0.01)
    async with running(paths[1:3], broker) as (bob, mal):
        await share(bob, tmp_path, "song", b"real")
        await share(mal, tmp_path, "song", b"fake")
        post, random, target = parts(mal).post, Random(1), parts(bob).announcer
        subject = Subject(post.network.id, "service", files.SERVICE)

        async def flood():
            while trick == "calls":
                for _ in range(announcing.ANSWERS):
                    post.link.publish(subject.seek(cell_of(key(bob))), random.randbytes(32))
                await asyncio.sleep(0.02)

        if trick == "will":
            monkeypatch.setattr(announcing, "REPAIR_DELAY", 30)
            post.link.publish(*target.will, retain=True)
            await until(lambda: target._repair)
        async with beside(flood()), running(paths[:1], broker) as (ada,):
            with pytest.raises(BadInput, match="different files"):
                await ada.fetch("song", tmp_path / "in")
            assert ada.holding == 4


async def test_calls_that_name_a_member_send_it_nothing(paths, broker, monkeypatch):
    monkeypatch.setattr(lookup, "LATE", 0)
    async with running(paths[:3], broker) as (ada, bob, mal):
        post, link, heard = parts(mal).post, parts(ada).link, []
        with (address := parts(ada).directory.address).listening() as used:
            assert len(await ada.members()) == 2
        await until(lambda: not address._address)
        await link.subscribed()
        receive = link.on_message
        link.on_message = lambda topic, payload: (heard.append(topic), receive(topic, payload))
        for named in (key(ada), used):
            post.link.publish(Subject(post.network.id, "members").seek(), named)
        await ask(mal, bob, Hello())  # so bob has answered the calls
        await ask(ada, bob, Hello())
        assert set(parts(bob).announcer._answered) >= {key(ada), used}
        assert heard and not any(topic.startswith(post.topics.answers) for topic in heard)


async def test_an_address_gets_few_answers_however_often_it_is_named(paths, broker):
    """A node of release 2 listens under its own key."""
    async with running(paths[:1], broker) as (ada,):
        own, post, sent = parts(ada).announcer, parts(ada).post, []
        await own.announced()
        publish, call = post.link.publish, Subject(post.network.id, "members").seek()
        post.link.publish = lambda topic, *a, **k: (sent.append(topic), publish(topic, *a, **k))
        for address in [bytes(32)] * 1000 + [b"a" * 32]:
            own.on_seek(call, address)
        victim, other = post.topics.found(bytes(32)), post.topics.found(b"a" * 32)
        assert sent == [victim] * announcing.REPEATS + [other]
        await until(lambda: not own._owed)
        assert sent.count(victim) == announcing.REPEATS + 1  # the last call may have been its own


@pytest.mark.slow
async def test_release_2_answers_our_calls_and_we_answer_its(paths, broker, tmp_path, no_sweep):
    release = environment_of(2, tmp_path / "release")
    async with old_nodes(release, paths[1:2], broker) as old, running(paths[:1], broker) as (ada,):
        await old.do("bob", "setattr(type(node._peer.directory), '_sweep', lambda *_: False)")
        assert await ada.request("shout", b"a") == b"A"
        async with running(paths[2:3], broker) as (cy,):
            await sell(cy)
            assert await old.do("bob", "node.request('job', b'b')") == b"B"
