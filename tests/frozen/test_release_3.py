"""What release 3 stored must open for good. If a test here fails, mend the code."""

import asyncio
import shutil
from pathlib import Path

import pytest
from frozen.samples import SONG
from msgspec.structs import replace

from kit.networks import a_token, ask, key, parts, running
from kit.releases import environment_of, old_nodes
from kit.renewals import followed, renew
from scripnet.designer.issuance import issue
from scripnet.lab.hosts.broker import embedded_broker
from scripnet.lab.measures.audit import audit
from scripnet.node.membership.status import read_status
from scripnet.node.transport.address import usual_broker
from scripnet.protocol import documents
from scripnet.protocol.charter import Network
from scripnet.protocol.messages import Ask
from scripnet.protocol.renewal import Overlooked
from scripnet.protocol.tokens import Token, Transfer, Vote, cast_vote, sign_transfer

NET = Path(__file__).parent / "v3" / "net"
NAMES = ["witness1", "witness2", "witness3", "witness4", "ada", "bob", "cy", "dee"]


@pytest.fixture
def own_broker():
    """The shared one may retain a successor of the frozen network, from another test."""
    with embedded_broker() as url:
        yield url


@pytest.fixture
def net(tmp_path):
    return shutil.copytree(NET, tmp_path / "net", copy_function=shutil.copyfile)


@pytest.mark.parametrize(
    ("name", "kind"), [("renewals/1", documents.Renewal), ("renewing", documents.Intent)]
)
def test_a_document_is_written_and_read_byte_for_byte(name, kind):
    data = (NET / name).read_bytes()
    assert documents.dump(documents.load(data, kind)) == data


def test_the_homes_say_what_they_said(net, monkeypatch):
    found = {name: read_status(net / "peers" / name).to_json() for name in [*NAMES, "eve"]}
    assert [found[name]["holding"] for name in NAMES] == [0, 0, 0, 0, 2, 2, 4, 0]
    assert [name for name, status in found.items() if status["dropped"]] == ["eve"]
    (download,) = found["dee"]["downloads"]
    assert (download["name"], download["size"]) == ("song", len(SONG))
    monkeypatch.delenv("SCRIPNET_BROKER", raising=False)
    assert usual_broker(net / "peers/cy") == "mqtt://127.0.0.1:1884"


@pytest.mark.slow
async def test_the_renewal_the_purchase_and_the_download_all_finish(net, tmp_path, broker):
    (tmp_path / "song").write_bytes(SONG)
    async with running([net / "peers" / name for name in NAMES], broker) as nodes:
        await followed(await renew(net, broker), *nodes)
        ada, _, cy, dee = nodes[4:]
        assert [node.holding for node in nodes] == [0, 0, 0, 0, 2, 2, 4, 0]
        (purchase,) = ada.uncollected()
        assert await ada.collect(purchase.id) == b"LEFT PENDING"
        await cy.share(tmp_path / "song")
        await cy.request("shout", peer=dee.id)  # one token, for the one piece that is missing
        assert (await dee.fetch("song", tmp_path / "got", timeout=30)).read_bytes() == SONG
    found = audit(net)
    assert (found.issued, found.held, found.clean) == (8, 8, True)


@pytest.mark.slow
async def test_its_nodes_follow_a_renewal_left_with_oversized_claims(net, tmp_path, own_broker):
    broker = own_broker
    lines = (net / "heard").read_bytes().splitlines()
    account = documents.load(lines[-1], documents.Heard)
    padded = Token(
        Transfer(0, 1, bytes(32), bytes(32), bytes(32), bytes(64)), (Vote(0, bytes(64)),) * 1700
    )
    claims = (Overlooked(bytes(32), padded),) * 20
    lines[-1] = documents.dump(replace(account, overlooked=claims))
    (net / "heard").write_bytes(b"\n".join(lines))
    homes = [net / "peers" / name for name in NAMES]
    async with old_nodes(environment_of(3, tmp_path / "code"), homes, broker) as nodes:
        for _ in range(2):
            report = await renew(net, broker)
            async with asyncio.timeout(30):
                for name in NAMES:
                    while (
                        await nodes.do(name, "node._peer.post.network.id.hex()")
                        != report["network"]
                    ):
                        await asyncio.sleep(0.05)
            assert [await nodes.do(name, "node.holding") for name in NAMES[4:]] == [2, 2, 4, 0]
        assert await nodes.do("ada", "node.collect(node.uncollected()[0].id)") == b"LEFT PENDING"
        assert await nodes.do("cy", "node.request('shout', b'hi', peer='dee')") == b"HI"
    found = audit(net)
    assert (found.issued, found.held, found.clean) == (8, 8, True)


@pytest.mark.slow
async def test_a_token_that_it_withheld_goes_to_the_payee_that_shows_the_votes(tmp_path, broker):
    net, names = tmp_path / "net", ["mal", "w1", "w2", "w3", "ada"]
    network = issue(net, names, [1] * 5, 5, witnesses=names[:4])
    homes = [net / "peers" / name for name in names]
    async with running(homes[1:4], broker) as witnesses:
        async with running([homes[0], homes[4]], broker) as (mal, ada):
            me, token = parts(mal).post.keyring.identity, a_token(mal)
            seats = network.committee(token.serial)
            true, rival = (
                sign_transfer(network, me, token, key(it), bytes(32)) for it in (ada, mal)
            )
            votes = [Vote(seats.index(me.key), cast_vote(network, me, true))]
            for witness in witnesses[:2]:
                answer = await ask(mal, witness, Ask(token, true))
                votes.append(Vote(seats.index(key(witness)), answer.signature))
            await ask(mal, witnesses[2], Ask(token, rival))
            paid = Token(true, tuple(votes))
        await followed(
            await renew(net, broker, release=environment_of(3, tmp_path / "code")), *witnesses
        )
        first = documents.load((net / "renewals/1").read_bytes(), documents.Renewal)
        assert first.unsure == {token.serial: (0, None)}
        async with running([homes[0], homes[4]], broker) as (mal, ada):
            await followed({"network": Network(first.succession.charter).id.hex()}, mal, ada)
            await followed(await renew(net, broker), mal, ada, *witnesses)
            assert [node.holding for node in (mal, ada, *witnesses)] == [0, 1, 1, 1, 1]
            parts(ada).wallet.keep_overlooked(network.id, paid)
            await followed(await renew(net, broker), mal, ada, *witnesses)
            assert [node.holding for node in (mal, ada, *witnesses)] == [0, 2, 1, 1, 1]
