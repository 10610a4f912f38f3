"""Finding files among many sharers, which here is any number above none."""

import asyncio
from contextlib import AsyncExitStack, contextmanager
from random import Random

import pytest

from kit.brokers import nats
from kit.networks import homes, key, parts, running, until
from kit.releases import environment_of, old_nodes
from scripnet.node import BadInput, Node, NotFound, Unreachable
from scripnet.node.discovery import buckets, directory, presence
from scripnet.node.files.fetch import search, sharers
from scripnet.node.tasks import beside
from scripnet.protocol import topics
from scripnet.protocol.messages import Describe, Described, Search


@pytest.fixture(autouse=True)
def many(monkeypatch):
    monkeypatch.setattr(sharers, "FEW", 0)
    monkeypatch.setattr(sharers, "SETTLE", 0.01)
    monkeypatch.setattr(sharers, "WINDOW", 0.5)


@pytest.fixture
def paths(tmp_path):
    return homes(tmp_path / "net", [9, 0, 0, 0], 20, witnesses=["ada"])


@pytest.fixture
async def nodes(paths, broker):
    async with AsyncExitStack() as stack:
        yield [await stack.enter_async_context(Node(path, broker)) for path in paths]


@pytest.fixture
def share(tmp_path):
    async def share(node, contents):
        for name, data in contents.items():
            (path := tmp_path / node.name / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
        await node.share(tmp_path / node.name)

    return share


@contextmanager
def traffic(node):
    """The topics and payloads that a node gets, and those that it sends."""
    link, got, sent = parts(node).link, [], []
    receive, publish = link.on_message, link.publish
    link.on_message = lambda *message: (got.append(message), receive(*message))
    link.publish = lambda *a, **k: (sent.append(a[:2]), publish(*a, **k))
    yield got, sent
    link.on_message, link.publish = receive, publish
    sent[:] = [message for message in sent if "/call/" not in message[0]]  # these go by the clock


def is_narrow(node):
    own = parts(node).buckets
    return bool(own._own) and own._narrowing.done()


async def test_only_the_holders_hear_of_a_fetch(nodes, share, tmp_path):
    ada, bob, cy, _ = nodes
    await share(bob, {"Art/Été/Song.ogg": b"song", "first": b"1", "a": b"a", "b": b"b"})
    await share(cy, {"other": b"other"})
    listed = {it.name: it.id for it in await ada.search()}
    await ada.fetch("first", tmp_path / "in")
    await until(lambda: is_narrow(bob) and is_narrow(cy))
    await parts(cy).link.subscribed()
    with traffic(cy) as (got, sent):
        wanted = ["art/ÉTÉ/song.ogg", "été/", listed["a"], listed["b"][:8], "bob/"]
        await ada.fetch(wanted, tmp_path / "in")
    assert (got, sent) == ([], [])
    saved = {path.name for path in (tmp_path / "in").iterdir()}
    assert saved == {"first", "Song.ogg", "Été", "a", "b", "bob"}


async def test_the_broker_sees_no_name_and_no_id(nodes, share, tmp_path):
    ada, bob, *_ = nodes
    await share(bob, {"secret diary.txt": b"dear"})
    with traffic(ada) as (got, sent):
        (found,) = await ada.search("diary")
        assert not any("/seek/files/" in topic for topic, _ in sent)
        await ada.fetch(["secret diary.txt", found.id], tmp_path / "in")
    calls = {topic.rpartition("/")[2] for topic, _ in sent if "/seek/files/" in topic}
    assert calls and {len(bucket) for bucket in calls} == {4}
    secrets = b"diary", found.id[:8].encode(), bytes.fromhex(found.id[:8])
    assert not any(it in t.encode() + payload for t, payload in got + sent for it in secrets)


async def test_buckets_follow_the_files_and_too_many_share_one_subscription(
    nodes, share, tmp_path, monkeypatch
):
    ada, bob, *_ = nodes
    monkeypatch.setattr(parts(bob).buckets, "_most", 7)
    await share(bob, {"a": b"a"})
    await ada.fetch("a", tmp_path / "in")
    await until(lambda: is_narrow(bob))
    for names, narrow in ("b", True), ("cdef", False):
        await share(bob, {name: name.encode() for name in names})
        await ada.fetch(names[-1], tmp_path / "in")
        await until(lambda narrow=narrow: is_narrow(bob) == narrow)
    bob.unshare(tmp_path / "bob")
    assert not [t for t in parts(bob).link._subscriptions._topics if "/seek/files/" in t]


async def test_a_broker_that_allows_few_subscriptions_hides_no_file(paths, share, tmp_path):
    with nats(settings="max_subscriptions: 50") as (server,):
        async with running(paths[:2], server.url) as (ada, bob):
            await share(bob, {str(n): b"%d" % n for n in range(60)})
            for name in "01":
                await ada.fetch(name, tmp_path / "in")
            await until(lambda: parts(bob).buckets._most < 0 and parts(bob).link.connected)
            await ada.fetch(["59", "31"], tmp_path / "in")
            assert await bob.request("shout", b"a") == b"A"


async def test_a_flooded_holder_is_not_hidden_behind_its_namesake(nodes, share, tmp_path):
    ada, bob, mal, _ = nodes
    await share(bob, {"song": b"real"})
    await share(mal, {"song": b"fake"})
    post, random, target = parts(mal).post, Random(1), parts(bob).announcer
    topic = post.topics.bucket(topics.name_bucket(post.network.id, "bob"))

    async def flood():
        while True:
            for _ in range(presence.ANSWERS):
                post.link.publish(topic, random.randbytes(32) + b"\0")
            await asyncio.sleep(0.05)

    async with beside(flood()):
        await until(lambda: target._answered.total() >= presence.ANSWERS)
        with pytest.raises(BadInput, match="different files"):
            await ada.fetch("song", tmp_path / "in")
    assert ada.holding == 9


async def test_a_slow_holder_that_a_search_has_shown_is_not_passed_over(nodes, share, tmp_path):
    ada, bob, mal, _ = nodes
    await share(bob, {"song": b"real"})
    await share(mal, {"song": b"fake"})
    await ada.search("so")
    parts(bob).buckets.on_call = lambda *_: None
    with pytest.raises(BadInput, match="different files"):
        await ada.fetch("song", tmp_path / "in")


async def test_a_replay_from_before_it_shared_does_not_withdraw_a_holder(
    nodes, share, tmp_path, monkeypatch
):
    ada, bob, *_ = nodes
    monkeypatch.setattr(directory, "FOLLOWED", 0)
    before, own = parts(bob).announcer._announced, parts(ada).directory
    await share(bob, {"song": b"real"})
    await ada.fetch("song", tmp_path / "in")
    with own.collecting(topic := parts(ada).post.topics.found(bytes(32))) as heard:
        own.on_answer(topic, before)
    assert key(bob) in heard and ada._files._searcher.sharers.is_sharing(key(bob))


async def test_an_earlier_sharer_that_starts_late_is_asked(nodes, share, tmp_path):
    ada, bob, mal, _ = nodes
    await share(mal, {"song": b"fake", "other": b"other"})
    await ada.fetch("other", tmp_path / "in")
    lookup = parts(ada).directory._lookup("service", "scripnet.files", refresh=False)
    lookup._hear_news("")  # as if it followed another district
    parts(bob).announcer._claims = lambda: ("scripnet.files",)
    parts(bob).buckets.on_call = lambda *_: None
    await share(bob, {"song": b"real"})
    with pytest.raises(BadInput, match="different files"):
        await ada.fetch("song", tmp_path / "in")


async def test_copies_that_use_up_the_limit_make_a_search_incomplete(nodes, tmp_path):
    ada, bob, *_ = nodes
    for folder in (tmp_path / "music", tmp_path / "backup"):
        folder.mkdir()
        for name in "abc":
            (folder / name).write_text(name)
        await bob.share(folder)
    assert [it.name for it in await ada.search(limit=3)] == ["a", "b"]
    assert "a sharer has more matches" in (await ada.search(limit=3)).why_incomplete


async def test_calls_for_any_number_of_buckets_send_a_victim_few_answers(nodes, share):
    _, bob, *_ = nodes
    await share(bob, {str(n): b"%d" % n for n in range(50)})
    own, victim = parts(bob).buckets, bytes(32)
    with traffic(bob) as (_, sent):
        for bucket in list(own._held):
            own.on_call(parts(bob).post.topics.bucket(bucket), victim + b"\0")
        await until(lambda: not parts(bob).announcer._owed)
    assert len(sent) == presence.REPEATS + 1


@pytest.mark.slow
async def test_a_holder_on_a_slow_line_is_found_although_a_liar_answers_first(
    nodes, share, tmp_path
):
    ada, bob, mal, _ = nodes
    await share(bob, {"song": b"real"})
    await share(mal, {"other": b"other"})
    parts(mal).buckets.add([topics.name_bucket(parts(mal).post.network.id, "song")])
    answer, later = parts(bob).announcer.answer, asyncio.get_running_loop().call_later
    parts(bob).announcer.answer = lambda *call: later(1.5, answer, *call)
    assert (await ada.fetch("song", tmp_path / "in")).read_bytes() == b"real"


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["is full", "cannot describe it", "has not got it"])
async def test_a_sample_that_fails_is_followed_by_every_holder(
    nodes, share, tmp_path, monkeypatch, trouble
):
    ada, bob, mal, _ = nodes
    await share(bob, {"song": b"real"})
    await share(mal, {"other": b"other"} if trouble == "has not got it" else {"song": b"real"})
    (found,) = await ada.search("song", peer="bob")
    monkeypatch.setattr(sharers, "SOME", 1)
    for module in (topics, buckets):
        monkeypatch.setattr(
            module, "is_sampled", lambda _, who, depth: who == key(mal) or not depth
        )
    network = parts(mal).post.network.id
    parts(mal).buckets.add([topics.id_bucket(network, bytes.fromhex(found.id))])
    mal.strategy = lambda demand: False
    if trouble == "cannot describe it":
        parts(mal).post.handle(Describe, lambda *_: Described(None, ()))
    assert (await ada.fetch(found.id, tmp_path / "in", timeout=20)).read_bytes() == b"real"
    assert bob.holding == 1


async def test_a_replay_of_a_holder_that_left_does_not_block_a_name(paths, broker, share, tmp_path):
    async with running(paths[3:], broker) as (gone,):
        await share(gone, {"song": b"old"})
        ghost = parts(gone).announcer._announced
    async with running(paths[:3], broker) as (ada, bob, mal):
        await share(bob, {"song": b"real"})
        post = parts(mal).post
        topic = post.topics.bucket(topics.name_bucket(post.network.id, "song"))
        parts(mal).listen(topic, lambda _, it: post.link.publish(post.topics.found(it[:32]), ghost))
        await post.link.subscribed()
        assert (await ada.fetch("song", tmp_path / "in", timeout=20)).read_bytes() == b"real"


async def test_a_name_that_nobody_has_is_not_found(nodes, share, tmp_path, monkeypatch):
    monkeypatch.setattr(sharers, "PATIENT", 0.3)
    ada, bob, *_ = nodes
    await share(bob, {"Album/song": b"real"})
    with pytest.raises(NotFound, match="For the folder, give 'Album/'"):
        await ada.fetch("Album", tmp_path / "in")


@pytest.mark.parametrize("few", [0, 64])
async def test_a_search_is_complete_or_says_why_not(nodes, share, monkeypatch, caplog, few):
    monkeypatch.setattr(sharers, "FEW", few)
    monkeypatch.setattr(search, "WAIT", 0.5)
    ada, bob, cy, dee = nodes
    await share(bob, {"songs/a": b"a", "songs/b": b"b"})
    await share(cy, {"songs/a": b"a", "other": b"c"})
    found = await ada.search("ong", limit=2)
    assert [(it.name, sorted(it.sharers)) for it in found] == [
        ("songs/a", ["bob", "cy"]),
        ("songs/b", ["bob"]),
    ]
    assert found.complete and "not complete" not in caplog.text
    assert (await ada.search(limit=2)).why_incomplete == "more files match than the limit of 2"
    await share(dee, {"songs/c": b"c"})
    parts(dee).post.handle(Search, lambda *_: None)
    found = await ada.search("ong")
    assert (len(found), found.why_incomplete) == (2, "dee did not answer in full")
    assert "a search is not complete: dee" in caplog.text


async def test_one_members_files_are_listed(paths, broker, share, monkeypatch):
    monkeypatch.setattr(search, "NAMING", 0.3)
    async with running(paths[:3], broker) as (ada, bob, cy):
        await share(bob, {"a": b"a", "b": b"b"})
        await share(cy, {"a": b"a", "c": b"c"})
        for peer in ("cy", cy.id):
            found = await ada.search(peer=peer)
            assert [(it.name, it.sharers) for it in found] == [("a", ("cy",)), ("c", ("cy",))]
            assert found.complete
        with pytest.raises(NotFound, match="did you mean 'bob'"):
            await ada.search(peer="bobb")
        with pytest.raises(Unreachable, match="is not online"):
            await ada.search(peer="ab" * 32)
        with pytest.raises(BadInput, match="not this one's own"):
            await ada.search(peer="ada")
        services = {member.services for member in await ada.members()}
        assert services == {("scripnet.files", "shout")}


@pytest.mark.slow
@pytest.mark.parametrize("release", [1, 2, 3])
async def test_earlier_releases_find_our_files_and_we_theirs(
    paths, broker, share, tmp_path, release
):
    code, into = environment_of(release, tmp_path / "release"), str(tmp_path / "in")
    (theirs := tmp_path / "theirs").mkdir()
    for name in ("old", "older", "oldest"):
        (theirs / name).write_text(name)
    async with running([paths[0], *paths[2:]], broker) as (ada, cy, dee):
        await share(cy, {"new": b"new"})
        await share(dee, {"other": b"other"})
        async with old_nodes(code, paths[1:2], broker) as old:
            await old.do("bob", f"node.share({str(theirs)!r})")
            assert (await ada.fetch("old", into)).read_text() == "old"
            await until(lambda: is_narrow(dee))
            ada._files._searcher.sharers._called_earlier = float("-inf")
            with traffic(dee) as (got, sent):
                await ada.fetch("older", into)
            assert any(payload.startswith(topics.EARLIER_ONLY) for _, payload in got) and not sent
            (found,) = await ada.search("oldest")
            assert (await ada.fetch(found.id, into)).read_text() == "oldest"
            assert "'new'" in await old.do("bob", "node.search('new')")
            await old.do("bob", f"node.fetch('new', {into!r})")
            assert (tmp_path / "in/new").read_text() == "new"
