import asyncio
import shutil

import pytest
from msgspec.structs import replace

from kit.brokers import mosquitto
from kit.networks import running, until
from scripnet.designer.issuance import issue
from scripnet.node import BadInput, BrokerError, HomeError, ScripnetError, Unreachable
from scripnet.node.membership.join import join, keygen
from scripnet.node.membership.network import read_register
from scripnet.node.membership.publish import publish
from scripnet.node.membership.status import read_status
from scripnet.node.transport.link import MqttLink
from scripnet.protocol.encoding import encode
from scripnet.protocol.topics import Topics

WITNESSES = ["bob", "cy", "dee", "eve"]


def found(folder, net="net"):
    """Ada holds her own key; the four witnesses have homes from the designer."""
    cards = {"ada": keygen(folder / "ada")[0]}
    return issue(folder / net, ["ada", *WITNESSES], [2] * 5, 4, cards=cards, witnesses=WITNESSES)


def files(folder):
    return {p.name: p.read_bytes() for p in folder.iterdir() if "db-" not in p.name}


def test_keygen_never_replaces_a_key_or_calls_it_unused_again(tmp_path):
    keys, new = keygen(tmp_path)
    assert new and (tmp_path / "key").stat().st_mode & 0o077 == 0
    (tmp_path / "unused").unlink()
    assert keygen(tmp_path) == (keys, False) and not (tmp_path / "unused").exists()
    with pytest.raises(HomeError, match="scripnet join"):
        read_status(tmp_path)


async def test_no_way_of_joining_again_revives_a_spent_token(tmp_path, mosquitto_url):
    url, network, ada = mosquitto_url, found(tmp_path), tmp_path / "ada"
    file = tmp_path / "net/passes/ada.pass"
    copy, bare, cut = (shutil.copytree(ada, tmp_path / name) for name in ("copy", "bare", "cut"))
    (bare / "unused").unlink()
    await publish(tmp_path / "net", url)
    async with running([tmp_path / "net/peers" / name for name in WITNESSES], url):
        first = await join(ada, network.id, url)
        assert (first.holding, first.changed, first.confirmed) == (2, True, True)
        async with running([ada], url) as (node,):
            assert await node.request("shout", b"hi", peer="bob") == b"HI"
        held, before = read_status(ada).held, files(ada)
        for source in (network.id, file):
            again = await join(ada, source, url)
            assert (again.holding, again.changed, files(ada)) == (1, False, before)

        with pytest.raises(HomeError, match="Join again with --broker"):
            await join(bare, file, None)
        with pytest.raises(HomeError, match="missing"):
            read_status(bare)
        with mosquitto() as stopped:
            pass
        with pytest.raises(BrokerError):
            await join(cut, file, stopped.url)
        for home in (copy, bare, cut):
            assert (await join(home, network.id, url)).holding == 1
            assert read_status(home).held == held


async def test_a_pass_for_another_key_or_network_is_refused(tmp_path):
    found(tmp_path), found(tmp_path, "other"), keygen(tmp_path / "zed")
    with pytest.raises(BadInput, match="another key"):
        await join(tmp_path / "zed", tmp_path / "net/passes/ada.pass", None)
    assert not (await join(tmp_path / "ada", tmp_path / "net/passes/ada.pass", None)).confirmed
    before = files(tmp_path / "ada")
    with pytest.raises(BadInput, match="another network"):
        await join(tmp_path / "ada", tmp_path / "other/passes/ada.pass", None)
    assert files(tmp_path / "ada") == before


@pytest.mark.slow
async def test_join_ignores_what_the_designer_did_not_sign_and_waits(tmp_path, mosquitto_url):
    url, network, other = mosquitto_url, found(tmp_path), found(tmp_path, "other")
    ours, bobs = (m.allotment for m in read_register(tmp_path / "net", network).members[:2])
    theirs = read_register(tmp_path / "other", other).members[0].allotment
    topics, link, seen = Topics(network.id), MqttLink(url), []
    grant = topics.grant(ours.member.card.key)
    link.on_message = lambda topic, payload: seen.append(payload)
    link.subscribe(topics.root + "#")
    await link.open()
    try:
        for topic, payload, missing in [
            (topics.charter, b"\xc1", "no charter"),
            (topics.charter, encode(other.charter), "no charter"),
            (topics.charter, encode(network.charter), "no grant"),
            (grant, encode(replace(ours, mints=ours.mints[:1])), "no grant"),
            (grant, encode(bobs), "no grant"),
            (grant, encode(theirs), "no grant"),
        ]:
            link.publish(topic, payload, retain=True)
            await until(lambda payload=payload: payload in seen)
            with pytest.raises(Unreachable, match=missing):
                await join(tmp_path / "ada", network.id, url, timeout=0.4)
    finally:
        await link.close()
    waiting = asyncio.create_task(join(tmp_path / "ada", network.id, url))
    await publish(tmp_path / "net", url)
    assert (await waiting).holding == 2


async def test_publish_notices_a_broker_that_keeps_nothing(tmp_path):
    found(tmp_path)
    with (
        mosquitto("allow_anonymous true\nretain_available false") as server,
        pytest.raises(BrokerError, match=r"did not (keep|pass on)"),
    ):
        await publish(tmp_path / "net", server.url, timeout=0.3)


@pytest.mark.slow
async def test_publish_names_a_grant_too_big_and_sends_the_rest(tmp_path, mosquitto_url):
    names = ["rich", *(f"m{i}" for i in range(250)), "ada"]
    cards = {"ada": keygen(tmp_path / "ada")[0]}
    network = issue(tmp_path / "net", names, [2000, *[1] * 250, 1900], 3000, cards=cards)
    with pytest.raises(ScripnetError, match=r"grants of rich\. Hand"):
        await publish(tmp_path / "net", mosquitto_url)
    assert (await join(tmp_path / "ada", network.id, mosquitto_url)).holding == 1900
