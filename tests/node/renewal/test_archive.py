"""Members who were away learn of renewals from the witnesses, with the designer gone."""

import asyncio
import shutil
from contextlib import asynccontextmanager

import aiomqtt
import pytest

from kit.brokers import mosquitto
from kit.networks import NAMES, homes, key, parts, running, until
from kit.renewals import archived, followed, renew
from scripnet.designer.admission import admit
from scripnet.designer.members import NewMember
from scripnet.lab.watch.counters import find_network
from scripnet.node import Refused
from scripnet.node.membership.join import join, keygen
from scripnet.node.membership.network import read_renewals
from scripnet.node.membership.publish import publish
from scripnet.node.membership.restore import restore
from scripnet.node.renewal import archive
from scripnet.node.storage.home import Home, read_document
from scripnet.node.storage.wallet import ARCHIVE, Archive
from scripnet.node.transport.address import Broker
from scripnet.protocol.archive import PAGE, ArchiveIndex, Page, paged
from scripnet.protocol.cards import card_text
from scripnet.protocol.documents import KeyDocument
from scripnet.protocol.encoding import decode, encode, sha256
from scripnet.protocol.keys import Identity
from scripnet.protocol.limits import PACKET
from scripnet.protocol.renewal import next_designer
from scripnet.protocol.topics import Calls, Topics, index_topic, page_topic

FORGETFUL = "allow_anonymous true\nretain_available false"


@asynccontextmanager
async def stranger(url):
    address = Broker.parse(url)
    async with aiomqtt.Client(address.host, address.port) as client:
        yield client


def roster(witnesses, others=(), cards=None):
    rows = [(name, "yes") for name in witnesses] + [(name, "no") for name in others]
    lines = (f"{name},{mark},{(cards or {}).get(name, '')}\n" for name, mark in rows)
    return "name,witness,card\n" + "".join(lines)


def test_pages_hold_every_message_in_order_and_fit_in_packets():
    packets = {f"topic{n}": bytes(size) for n, size in enumerate([900] * 200 + [2 * PAGE, 5])}
    pages = list(paged({**packets, "fits in no page": bytes(PACKET)}))
    assert [item for page in pages for item in decode(page, Page)] == list(packets.items())
    assert [len(page) > PAGE for page in pages] == [False] * 4 + [True, False]


@pytest.mark.slow
async def test_no_publish_on_a_succession_or_a_settlement_strands_a_sleeper(tmp_path, broker):
    paths = homes(net := tmp_path / "net", [1] * 7, 5, witnesses=NAMES[:4])
    async with running(paths[:4], broker) as nodes, stranger(broker) as liar:
        for _ in range(2):
            await followed(report := await renew(net, broker), *nodes)
        first, second = read_renewals(net)
        for home, lie in zip(paths[4:], ("empty", "junk", "older"), strict=True):
            for (topic, _), (_, older) in zip(
                second.packets().items(), first.packets().items(), strict=True
            ):
                payload = {"empty": b"", "junk": b"junk", "older": older}[lie]
                await liar.publish(topic, payload, qos=1, retain=True)
            async with running([home], broker) as (sleeper,):
                assert await sleeper.request("shout", b"a", peer=nodes[0].id) == b"A"
                await followed(report, sleeper)


@pytest.mark.slow
async def test_new_witnesses_serve_every_sleeper_on_a_broker_that_keeps_nothing(tmp_path):
    ada, bob, cy, dee, eve = homes(net := tmp_path / "net", [1, 1, 2, 3, 1], 9, witnesses=["ada"])
    founding, card = Home(ada).network.id, card_text(keygen(new := tmp_path / "new")[0])
    backup = shutil.copytree(cy, tmp_path / "backup")
    with mosquitto(FORGETFUL) as server:
        url = server.url
        async with running([ada, bob], url) as nodes:
            listed = roster(["ada"], ["bob", "cy", "dee"], {"dee": card})
            await followed(await renew(net, url, "--supply", "1.75", roster=listed), *nodes)
            report = await renew(net, url, roster=roster(["bob"], ["cy", "dee"]))
            await followed(report, nodes[1])
        shutil.rmtree(net / "renewals")
        async with running([bob], url):  # it heard neither renewal as a witness, and has restarted
            assert (await find_network(founding.hex(), url)).id.hex() == report["network"]
            async with running([cy, dee, eve], url) as (sleeper, replaced, dropped):
                await followed(report, sleeper)
                assert sleeper.holding == 2
                for node, why in ((replaced, "new key"), (dropped, "without this member")):
                    with pytest.raises(Refused, match=why):
                        await node.request("shout", peer="bob")
            joined = await join(new, founding, url)
            assert (joined.network, joined.holding) == (report["network"], 3)
            await restore(backup, url)
            assert Home(backup).network.id.hex() == report["network"]
            with pytest.raises(Refused, match="without this member"):
                await restore(eve, url)


@pytest.mark.slow
async def test_a_witness_that_was_away_or_lost_its_wallet_gets_it_all_from_another(tmp_path):
    paths = homes(net := tmp_path / "net", [1] * 5, 5, witnesses=NAMES[:4])
    with mosquitto(FORGETFUL) as server:
        url = server.url
        async with running(paths[:3], url) as nodes:
            await followed(report := await renew(net, url), *nodes)
            async with running(paths[3:4], url) as (late,):
                await followed(report, late)
                await archived(late)
            (paths[3] / "wallet.db").unlink()
            await restore(paths[3], url)
            async with running(paths[3:4], url) as (restored,):
                await archived(restored)
        async with running(paths[3:], url) as (_, sleeper):
            await followed(report, sleeper)


@pytest.mark.slow
async def test_a_witness_stores_only_what_the_designer_signed_last(tmp_path, broker):
    home, _ = homes(net := tmp_path / "net", [1, 1], 5, witnesses=["ada"])
    async with running([home], broker) as (ada,):
        await followed(await renew(net, broker), ada)
        await archived(ada)
        peer, archive = parts(ada), Archive(parts(ada).wallet)
        network, topics = peer.post.network.id, peer.post.topics
        first = archive.get(index_topic(network))
        admit(net, [NewMember("cy", keys := keygen(tmp_path / "cy")[0])])
        await publish(net, broker)
        await until(lambda: archive.get(topics.grant(keys.key)))
        kept = peer.wallet.notes(ARCHIVE)
        page = encode([(topics.grant(bytes(32)), b"junk")])
        forged = peer.post.keyring.identity.sign(network, ArchiveIndex(99, (sha256(page),)))
        (renewal,) = read_renewals(net)
        for topic, payload in [
            (index_topic(network), first),
            (index_topic(network), encode(forged)),
            (page_topic(network, sha256(page)), page),
            (topics.settlement(key(ada)), encode(renewal.settlements[0])),
            (topics.succession, encode(renewal.succession)),
        ]:
            peer.link.on_message(topic, payload)
        assert peer.wallet.notes(ARCHIVE) == kept

        designer = next_designer(Identity(read_document(net / "designer.key", KeyDocument).seed))
        real = encode([(topics.grant(bytes(32)), b"real")])
        index = designer.sign(network, ArchiveIndex(99, (sha256(real),)))
        peer.link.on_message(index_topic(network), encode(index))
        await until(lambda: peer.archive_keeper._awaited.get(page_topic(network, sha256(real))))
        for shown, stored in ((page, None), (real, b"real")):
            peer.link.on_message(page_topic(network, sha256(real)), shown)
            assert archive.get(topics.grant(bytes(32))) == stored


@pytest.mark.slow
async def test_a_flood_of_calls_draws_few_answers_and_starves_nobody(tmp_path, mosquitto_url):
    url, loop = mosquitto_url, asyncio.get_running_loop()
    paths = homes(net := tmp_path / "net", [20] * 8, 50, witnesses=["ada"])
    founding, keys = Home(paths[0]).network.id, [Home(path).card.key for path in paths]
    topics, calls = Topics(founding), Calls(founding)
    async with running(paths[:1], url) as (ada,), stranger(url) as liar:
        await followed(report := await renew(net, url), ada)
        for topic in read_renewals(net)[0].packets():
            await liar.publish(topic, b"", qos=1, retain=True)
        await liar.subscribe(topics.settlement(b"") + "+")
        began, sent = loop.time(), 0

        async def flood():
            nonlocal sent
            for _ in range(150):
                for member in keys[:-1]:
                    await liar.publish(calls.renewal, member)
                    sent += 1
                await asyncio.sleep(0.02)

        flooding = asyncio.create_task(flood())
        await until(lambda: sent > 100)
        async with running(paths[-1:], url) as (sleeper,):
            await followed(report, sleeper)
            assert not flooding.done()
            await flooding
        sizes = [len((await anext(liar.messages)).payload) for _ in range(len(liar.messages))]
        assert len(sizes) > len(keys)
        assert sum(sizes) <= archive.LINE_RATE * (loop.time() - began) + max(sizes)
