"""A client that paid gets its result or a proof, and a server that served gets its token."""

import asyncio

import pytest
from msgspec.structs import replace

from kit.brokers import mosquitto
from kit.losses import losing
from kit.networks import a_token, ask, ask_for_offer, homes, key, parts, running, until
from scripnet.designer import issuance
from scripnet.node import BadInput, Cheated, Pending, Refused, ServiceFailed, Unreachable
from scripnet.node.client import payments
from scripnet.node.membership.status import read_status
from scripnet.node.messaging import cheats
from scripnet.protocol import escrow
from scripnet.protocol.encoding import digest, encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Complaints, Proof, WrongShares
from scripnet.protocol.messages import Ask, Payment, Refusal, Released, Secret
from scripnet.protocol.offers import Share
from scripnet.protocol.tokens import Token, Vote, sign_transfer


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(payments, "ESCROW_AFTER", 0.05)
    monkeypatch.setattr(cheats, "SOON", (0.01, 0.05))
    monkeypatch.setattr(issuance, "DEFAULT_POOL", 4)  # ada, bob, cy and dee witness every token


def unreadable(shares):
    return [replace(share, box=bytes(48)) for share in shares]


async def be_cheated(monkeypatch, client, server, secret=None, spoil=list):
    """The server deals bad shares, takes the token, and keeps the secret."""
    deal = escrow.deal

    def crooked(keyring, serial, salt, real):
        return tuple(spoil(deal(keyring, serial, salt, secret or real)))

    with monkeypatch.context() as patch, losing(server, Secret):
        patch.setattr(escrow, "deal", crooked)
        with pytest.raises(Cheated, match=server.name) as caught:
            await client.request("shout", b"x", peer=server.id)
    assert caught.value.peer == server.id
    return parts(client).wallet.frauds.get(key(server))


async def certified(node, witnesses, token, transfer):
    committee = parts(node).post.network.committee(token.serial)
    votes = [
        Vote(committee.index(key(w)), (await ask(node, w, Ask(token, transfer))).signature)
        for w in witnesses
    ]
    return Token(transfer, tuple(votes))


async def pay_and_time_out(client, server, argument):
    """Time runs out once the transfer is signed, however slow the machine."""
    with losing(client, Ask) as lost:
        job = asyncio.create_task(client.request("shout", argument, peer=server.id))
        await until(lambda: lost)
        await parts(client).client.clocks.close()
        with pytest.raises(Pending, match="the token is spent") as pending:
            await job
    return pending.value.purchase


async def test_server_vanishes_and_each_side_still_gets_its_due(tmp_path, broker):
    client, server, *others = homes(tmp_path, [1, 0, 0, 0], 3)
    async with running(others, broker) as (cy, dee):
        async with running([client], broker) as (ada,):
            with losing(ada, Ask) as lost:
                async with running([server], broker) as (bob,):
                    job = asyncio.create_task(ada.request("shout", b"hi", peer=bob.id))
                    await until(lambda: lost)
            assert await job == b"HI"
            assert (ada.holding, bob.holding) == (0, 0)
        async with running([server], broker) as (bob,):
            await until(lambda: bob.holding == 1)
            await until(lambda: not any(read_status(home).paying for home in others))
            assert await bob.request("shout", b"earned", peer=cy.id) == b"EARNED"
            assert dee.holding == 0


@pytest.mark.parametrize(
    ("how", "evidence"), [({"spoil": unreadable}, Complaints), ({"secret": b"x" * 32}, WrongShares)]
)
async def test_cheat_is_proven_and_refused_by_all(tmp_path, broker, monkeypatch, how, evidence):
    *paths, late = homes(tmp_path, [2, 1, 1, 1, 1], 3)
    async with running(paths, broker) as (ada, bob, cy, dee):
        proof = await be_cheated(monkeypatch, ada, bob, **how)
        assert isinstance(proof.evidence, evidence)
        async with running([late], broker) as (eve,):
            for member in (ada, cy, dee, eve):
                await until(lambda m=member: key(bob) in parts(m).cheats)
                for client, server in [(member, bob), (bob, member)]:
                    with pytest.raises(Refused) as refusal:
                        await client.request("shout", peer=server.id)
                    assert refusal.value.reason == "cheat"
                assert member.holding == 1
            assert await eve.request("shout", b"a") == b"A"
            assert bob.holding == 2


async def test_proof_outlives_a_broker_that_restarts_empty(tmp_path, monkeypatch):
    *paths, late = homes(tmp_path, [1, 1, 1, 1, 1], 3)
    with mosquitto() as broker:
        async with running(paths, broker.url) as (ada, bob, *_):
            await be_cheated(monkeypatch, ada, bob, spoil=unreadable)
            broker.kill()
            await until(lambda: not parts(ada).link.connected)
            broker.start()
            async with running([late], broker.url) as (eve,):
                await until(lambda: key(bob) in parts(eve).cheats)
                assert await ask_for_offer(bob, eve, a_token(bob)) == Refusal("cheat")


async def test_false_proof_changes_nothing(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0, 1, 0], 3), broker) as (ada, bob, cy, _):
        offer, post = (await ask_for_offer(ada, bob, a_token(ada))).offer, parts(ada).post
        signature = post.keyring.identity.signature(escrow.complaint(post.network, digest(offer)))
        vote = Vote(post.network.committee(offer.serial).index(key(ada)), signature)
        with pytest.raises(Invalid):
            parts(cy).cheats.receive(
                encode(Proof(offer, Complaints((vote, vote)))), post.topics.frauds + bob.id
            )
        assert await cy.request("shout", b"a", peer=bob.id) == b"A"


async def test_no_share_or_secret_before_payment(tmp_path, broker):
    async with running(homes(tmp_path, [2, 0, 0, 0], 3), broker) as (ada, bob, cy, dee):
        post = parts(ada).post
        token, spare = parts(ada).wallet.tokens.values()
        offer = (await ask_for_offer(ada, bob, token)).offer

        async def pay(token, to):
            me = post.keyring.identity
            transfer = sign_transfer(post.network, me, token, key(to), digest(offer))
            return await certified(ada, [ada, cy, dee], token, transfer)

        paid, misdirected = await pay(token, bob), await pay(spare, ada)
        short = [replace(paid, votes=v) for v in [(), paid.votes[:2], paid.votes[:1] * 3]]
        for holder, answer in [(cy, Released), (bob, Secret)]:
            with losing(holder, Released | Secret) as given:
                for unpaid in (token, misdirected, *short):
                    post.send(key(holder), bytes(12), Payment(unpaid, offer))
                parts(dee).post.send(key(holder), bytes(12), Payment(paid, offer))  # not the payer
                for sender in (ada, dee):  # letters are handled in order
                    assert await ask_for_offer(sender, holder, token, "none") == Refusal("service")
                assert given == []
            assert isinstance(await ask(ada, holder, Payment(paid, offer)), answer)


async def test_payer_gets_its_result_though_the_token_has_moved_on(tmp_path, broker):
    async with running(homes(tmp_path, [0, 0, 0, 0, 1], 3), broker) as (ada, bob, cy, dee, eve):
        with losing(eve, Ask) as lost:
            job = asyncio.create_task(eve.request("shout", b"mine", peer=bob.id))
            await until(lambda: lost)
            paid = await certified(bob, [ada, bob, cy, dee], lost[0].token, lost[0].transfer)
            await ask(ada, bob, Payment(replace(paid, votes=paid.votes[:3]), None))
            for client, server in [(bob, cy), (cy, dee), (dee, ada)]:
                await client.request("shout", peer=server.id)
            assert a_token(ada).hop == 4
        assert await job == b"MINE"
        assert [node.holding for node in (ada, bob, cy, dee, eve)] == [1, 0, 0, 0, 0]


async def test_timeout_after_paying_says_so_and_the_result_is_collected_once(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0, 0, 0], 3), broker) as (ada, bob, *_):
        purchase = await pay_and_time_out(ada, bob, b"late")
        with losing(ada, Ask | Payment), pytest.raises(Pending, match=purchase):
            await ada.collect(purchase, timeout=0.05)
        assert [(u.id, u.service, u.peer) for u in ada.uncollected()] == [
            (purchase, "shout", bob.id)
        ]
        assert await ada.collect(purchase) == b"LATE"
        assert (ada.holding, bob.holding, ada.uncollected()) == (0, 1, [])
        for wrong in (purchase, "not hex"):
            with pytest.raises(BadInput):
                await ada.collect(wrong)


async def test_cancelled_request_carries_a_note_and_finishes_by_itself(tmp_path, broker):
    paths = homes(tmp_path, [1, 0, 0, 0], 3)
    async with running(paths, broker) as (ada, bob, *_):
        with losing(ada, Ask) as lost:
            job = asyncio.create_task(ada.request("shout", b"kept", peer=bob.id))
            await until(lambda: lost)
            job.cancel()
            with pytest.raises(asyncio.CancelledError) as cancelled:
                await job
        (waiting,) = ada.uncollected()
        assert waiting.id in cancelled.value.__notes__[0]
        await until(lambda: read_status(paths[0]).results == [(waiting.id, "shout")])
        assert (bob.holding, ada.uncollected()[0].ready) == (1, True)
        assert await ada.collect(waiting.id) == b"KEPT"


async def test_closing_gives_typed_errors_and_a_restart_gives_the_result(tmp_path, broker):
    client, *others = homes(tmp_path, [2, 0, 0, 0], 3)
    async with running(others, broker) as (bob, *_):
        working = asyncio.Event()

        @bob.service("endless")
        async def endless(request):
            working.set()
            await asyncio.Event().wait()

        async with running([client], broker) as (ada,):
            unpaid = asyncio.create_task(ada.request("endless", peer=bob.id, timeout=None))
            await working.wait()
            silence = losing(ada, Ask)
            lost = silence.__enter__()
            paid = asyncio.create_task(ada.request("shout", b"later", peer=bob.id, timeout=None))
            await until(lambda: lost)
        silence.__exit__(None, None, None)
        with pytest.raises(Unreachable, match="nothing was paid"):
            await unpaid
        with pytest.raises(Pending) as pending:
            await paid
        assert bob.holding == 0
        async with running([client], broker) as (ada,):
            assert await ada.collect(pending.value.purchase) == b"LATER"
            assert (ada.holding, bob.holding) == (1, 1)


@pytest.mark.parametrize("size", [0, 1, 31])
async def test_shares_that_no_message_can_carry_convict_the_server(
    tmp_path, broker, monkeypatch, size
):
    def deal(keyring, serial, salt, secret):
        cards = [keyring.network.witnesses[key] for key in keyring.network.committee(serial)]
        return tuple(
            Share(
                keyring.encrypt(card, salt[:12], b"share" + salt, bytes(size)),
                escrow._commitment(seat, bytes(size)),
            )
            for seat, card in enumerate(cards)
        )

    monkeypatch.setattr(escrow, "deal", deal)
    async with running(homes(tmp_path, [1, 0, 0, 0], 3), broker) as (ada, bob, cy, _):
        assert isinstance((await be_cheated(monkeypatch, ada, bob)).evidence, Complaints)
        await until(lambda: key(bob) in parts(cy).cheats)


@pytest.mark.parametrize("forged", ["signature", "name", "seal"])
async def test_an_offer_that_no_proof_could_rest_on_is_not_paid(tmp_path, broker, forged):
    async with running(homes(tmp_path, [2, 0, 0, 0], 3), broker) as (ada, bob, *_):
        await ada.request("shout", peer=bob.id)  # so that its true pass is known
        server, keyring = parts(bob).server, parts(bob).post.keyring
        make, card = server._offer, keyring.own.card
        member = {
            "signature": replace(keyring.own, signature=bytes(64)),
            "name": replace(keyring.own, card=replace(card, name="other")),
            "seal": replace(keyring.own, card=replace(card, seal=card.key)),
        }[forged]

        async def crooked(*arguments):
            made = await make(*arguments)
            offer = keyring.identity.sign(keyring.network.id, replace(made.offer, member=member))
            return replace(made, offer=offer)

        server._offer = crooked
        with pytest.raises(ServiceFailed, match="pass is forged"):
            await ada.request("shout", peer=bob.id)
        assert ada.holding == 1
