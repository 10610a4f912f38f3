"""Across a renewal, who paid gets the result, and whose result is opened gets the token."""

import asyncio
import json
from contextlib import ExitStack
from random import Random

import pytest
from msgspec.structs import replace

from kit.losses import losing
from kit.networks import (
    NAMES,
    a_token,
    ask,
    ask_for_offer,
    homes,
    key,
    parts,
    running,
    shout,
    until,
)
from kit.renewals import archived, command, followed, renew
from scripnet.node import Cheated
from scripnet.node.client import payments
from scripnet.node.membership.join import join, keygen
from scripnet.node.membership.restore import restore
from scripnet.node.storage.home import Home
from scripnet.node.storage.wallet import OVERLOOKED, PAST
from scripnet.protocol import escrow
from scripnet.protocol.cards import card_text
from scripnet.protocol.charter import Network
from scripnet.protocol.encoding import decode, digest, encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.keys import Identity
from scripnet.protocol.messages import Ask, Claim, Inquire, Payment, Prove, Released, Secret
from scripnet.protocol.renewal import Overlooked, Settlement
from scripnet.protocol.tokens import Token, Vote, cast_vote, sign_transfer
from scripnet.protocol.topics import Topics

pytestmark = pytest.mark.slow
WITNESSES = NAMES[:4]


@pytest.fixture
def net(tmp_path, monkeypatch):
    """Four witnesses, then the buyer eve and the seller fay, with two tokens each."""
    monkeypatch.setattr(payments, "ESCROW_AFTER", 0.2)
    homes(tmp_path / "net", [2] * 6, 9, witnesses=WITNESSES)
    return tmp_path / "net"


def of(net, *names):
    return [net / "peers" / name for name in names]


def roster(witnesses=WITNESSES, names=NAMES[:6], cards=None):
    rows = (f"{n},{'yes' if n in witnesses else 'no'},{(cards or {}).get(n, '')}\n" for n in names)
    return "name,witness,card\n" + "".join(rows)


def overlooked(node):
    return [decode(row, Overlooked).token for _, row in parts(node).wallet.notes(OVERLOOKED)]


def answer(node, sender, question):
    """What a node answers, with None for silence."""
    return parts(node).post._handlers[type(question)](key(sender), bytes(12), question)


async def pay_and_stop(net, broker, buy=lambda eve, fay: eve.request("shout", b"a", peer=fay.id)):
    """The buyer stops with the votes for its payment, which nobody else has seen."""
    with ExitStack() as stack:
        async with running(of(net, "eve", "fay"), broker) as (eve, fay):
            lost = stack.enter_context(losing(eve, Payment))
            buying = asyncio.create_task(buy(eve, fay))
            await until(lambda: lost)
            buying.cancel()
            await asyncio.wait([buying])
            parts(eve).post.hurry = lambda *_: None


async def collected(net, broker, report):
    async with running(of(net, "eve"), broker) as (eve,):
        await followed(report, eve)
        (waiting,) = eve.uncollected()
        return await eve.collect(waiting.id, timeout=20), eve.holding


async def lose_and_restore(home, broker):
    for file in home.glob("wallet.db*"):
        file.unlink()
    await restore(home, broker)


async def catch_up(paths, broker, report):
    async with running(paths, broker) as nodes:
        await followed(report, *nodes)


async def votes_for(node, token, transfer, voters):
    seats = parts(node).post.network.committee(token.serial)
    votes = [(seats.index(key(it)), await ask(node, it, Ask(token, transfer))) for it in voters]
    return Token(transfer, tuple(Vote(seat, voted.signature) for seat, voted in votes))


async def sign_twice(net, broker, buyer, witnesses):
    """Three witnesses vote for a payment to the seller, and the fourth for a rival of it."""
    post, token = parts(buyer).post, a_token(buyer)
    async with running(of(net, "fay"), broker) as (fay,):
        offers = [
            (await ask_for_offer(buyer, fay, token, argument=it)).offer for it in (b"a", b"b")
        ]
    true, rival = (
        sign_transfer(post.network, post.keyring.identity, token, key(fay), digest(offer))
        for offer in offers
    )
    paid = await votes_for(buyer, token, true, witnesses[:3])
    return (paid, offers[0]), (await votes_for(buyer, token, rival, witnesses[3:]), offers[1])


def settlement_of(node, network, witness):
    topic = Topics(network.id).settlement(key(node))
    return decode(parts(witness).archive_keeper._archive.get(topic), Settlement)


async def test_a_seller_that_was_restored_twice_opens_a_sale_from_two_renewals_ago(
    net, broker, monkeypatch
):
    monkeypatch.setattr(payments, "ESCROW_AFTER", 600)
    async with running(of(net, *WITNESSES), broker) as witnesses:
        await pay_and_stop(net, broker)
        for _ in range(2):
            await followed(report := await renew(net, broker), *witnesses)
            await catch_up(of(net, "fay"), broker, report)
            await lose_and_restore(*of(net, "fay"), broker)
        async with running(of(net, "fay"), broker) as (fay,):
            assert not parts(fay).wallet.notes(PAST)
            assert (await collected(net, broker, report), fay.holding) == ((b"A", 1), 3)


async def test_restored_witnesses_open_a_sale_whose_seller_has_a_new_key(net, tmp_path, broker):
    founding, card = Home(*of(net, "fay")).network.id, card_text(keygen(tmp_path / "new")[0])
    async with running(of(net, "ada", "bob"), broker) as staying:
        async with running(of(net, "cy", "dee"), broker) as others:
            await pay_and_stop(net, broker)
            for listed in (roster(cards={"fay": card}), None):
                await followed(report := await renew(net, broker, roster=listed), *staying, *others)
        for lost, other in (("cy", "dee"), ("dee", "cy")):
            async with running(of(net, other), broker):
                await lose_and_restore(*of(net, lost), broker)
        assert (await join(tmp_path / "new", founding, broker)).holding == 3
    async with running(of(net, "cy", "dee"), broker) as restored:
        await archived(*restored)
        assert not any(parts(node).wallet.notes(PAST) for node in restored)
        assert await collected(net, broker, report) == (b"A", 1)


async def test_former_witnesses_open_a_piece_of_a_file_that_is_then_not_bought_again(
    net, tmp_path, broker
):
    (song := tmp_path / "song").write_bytes(Random(1).randbytes(200_000))
    founding, card = Home(*of(net, "fay")).network.id, card_text(keygen(tmp_path / "new")[0])

    async def fetch(eve, fay):
        await fay.share(song)
        return await eve.fetch("song", tmp_path / "in", timeout=30)

    async with running(of(net, *WITNESSES), broker) as witnesses:
        await pay_and_stop(net, broker, fetch)
        report = await renew(net, broker, roster=roster(["ada"], cards={"fay": card}))
        await followed(report, *witnesses)
        await join(tmp_path / "new", founding, broker)
        async with running([*of(net, "eve"), tmp_path / "new"], broker) as (eve, fay):
            await followed(report, eve)
            assert (await fetch(eve, fay)).read_bytes() == song.read_bytes()
            assert (eve.holding, fay.holding) == (1, 3)


async def test_a_claim_on_bad_shares_ends_as_fraud(net, broker, monkeypatch):
    deal = escrow.deal
    monkeypatch.setattr(escrow, "deal", lambda *terms: deal(*terms)[::-1])
    async with running(of(net, *WITNESSES), broker) as witnesses:
        await pay_and_stop(net, broker)
        await followed(report := await renew(net, broker), *witnesses)
        with pytest.raises(Cheated, match="the renewal has voided the proof"):
            await collected(net, broker, report)


async def test_a_closed_witness_opens_only_for_a_token_that_it_had_stored(net, broker):
    async with running(of(net, *WITNESSES, "eve"), broker) as (*witnesses, eve):
        (paid, offer), _ = await sign_twice(net, broker, eve, witnesses)
        assert isinstance(answer(witnesses[0], eve, Payment(paid, offer)), Released)
        for node in witnesses:
            parts(node).wallet.close(b"")
        answers = [answer(node, eve, Payment(paid, offer)) for node in witnesses]
        assert isinstance(answers[0], Released) and answers[1:] == [None] * 3


async def test_a_witness_that_missed_the_renewal_shows_the_token_it_owes_at_the_next(net, broker):
    async with running(of(net, *WITNESSES[1:], "eve"), broker) as (*others, eve):
        async with running(of(net, "ada"), broker) as (ada,):
            (paid, offer), _ = await sign_twice(net, broker, eve, [ada, *others])
            assert isinstance(await ask(eve, ada, Payment(paid, offer)), Released)
        parts(eve).wallet.give_up(paid.serial, 0)
        await followed(report := await renew(net, broker), *others, eve)
        async with running(of(net, "ada", "fay"), broker) as (ada, fay):
            await followed(report, ada, fay)
            assert (overlooked(ada), fay.holding) == ([paid], 2)
            await followed(await renew(net, broker), ada, fay, eve)
            assert (overlooked(ada), fay.holding, eve.holding) == ([], 3, 1)


async def test_a_token_signed_for_twice_opens_one_result_and_its_seller_is_paid(net, broker):
    async with running(of(net, "ada", "bob", "dee", "eve"), broker) as (ada, bob, dee, eve):
        old = parts(eve).post.network
        async with running(of(net, "cy"), broker) as (cy,):
            (paid, offer), (rival, other) = await sign_twice(net, broker, eve, [ada, bob, cy, dee])
        parts(eve).wallet.give_up(paid.serial, 0)
        # With cy away, either transfer may have a quorum, so neither is listed as paid.
        await followed(await renew(net, broker), ada, bob, dee, eve)
        await archived(ada)
        claim = Claim(old.id, paid, offer, settlement := settlement_of(eve, old, ada))
        listing = replace(settlement, paid=(digest(rival.transfer),))
        for sender, wrong in [
            (eve, replace(claim, token=rival, offer=other)),
            (eve, Claim(old.id, rival, other, listing)),
            (eve, replace(claim, offer=other)),
            (eve, replace(claim, token=replace(paid, votes=()))),
            (eve, replace(claim, network=parts(eve).post.network.id)),
            (bob, claim),
        ]:
            with pytest.raises(Invalid):
                answer(ada, sender, wrong)
        assert overlooked(ada) == []
        for _ in range(2):
            assert isinstance(await ask(eve, ada, claim), Released)
        assert overlooked(ada) == [paid]
        parts(bob).wallet.closed = True
        assert (answer(bob, eve, claim), overlooked(bob)) == (None, [])
        parts(bob).wallet.closed = False
        report = await renew(net, broker)
        async with running(of(net, "fay"), broker) as (fay,):
            await followed(report, fay, eve)
            assert (fay.holding, eve.holding) == (3, 1)
            assert isinstance(answer(fay, eve, claim), Secret)


async def test_a_made_up_network_makes_nobody_store_or_open_anything(net, broker):
    async with running(of(net, *WITNESSES, "eve", "fay"), broker) as (ada, *_, eve, fay):
        post = parts(eve).post
        me, offer = post.keyring.identity, (await ask_for_offer(eve, fay, a_token(eve))).offer
        terms = {"designer": me.key, "witnesses": (post.keyring.own.card,), "committee": 1}
        fake = Network(me.sign(b"", replace(post.network.charter, **terms)))
        post.link.publish(Topics(fake.id).charter, encode(fake.charter), retain=True)
        transfer = sign_transfer(fake, me, a_token(eve), key(fay), digest(offer))
        token = Token(transfer, (Vote(0, cast_vote(fake, me, transfer)),))
        settlement = me.sign(fake.id, Settlement(me.key, "stays", True, (), (), None, False))
        for node in (ada, fay):
            with pytest.raises(Invalid):
                answer(node, eve, Claim(fake.id, token, offer, settlement))
            assert not (overlooked(node) or parts(node).wallet.notes(PAST))


async def test_an_account_stands_although_a_proof_that_it_names_never_comes(net, broker):
    async with running(of(net, *NAMES[:6]), broker) as nodes:
        for post in (parts(node).post for node in nodes[:4]):
            honest, cheats = post._handlers[Inquire], (key(nodes[5]),)
            post.handle(Inquire, lambda *letter, h=honest, c=cheats: replace(h(*letter), cheats=c))
            post.handle(Prove, lambda *_: None)
        quick = "inquiry.SILENCE = 1"
        done = await command(net, broker, "--yes", "--json", first=quick)
    assert [json.loads(done.stdout)[name] for name in ("unsure", "cheated")] == [0, 0]


async def test_no_witness_opens_a_leavers_result_for_a_payer_that_kept_the_token(net, broker):
    async with running(of(net, *WITNESSES), broker) as (mal, *others):
        post, token = parts(mal).post, a_token(mal)
        old, me = post.network, post.keyring.identity
        async with running(of(net, "fay"), broker) as (fay,):
            offer = (await ask_for_offer(mal, fay, token)).offer
        transfer = sign_transfer(old, me, token, key(fay), digest(offer))
        seat = old.committee(token.serial).index(me.key)
        votes = (await votes_for(mal, token, transfer, others[:2])).votes
        paid = Token(transfer, (*votes, Vote(seat, cast_vote(old, me, transfer))))
        await followed(await renew(net, broker, "--remove", "fay"), mal, *others)
        await archived(*others)
        assert mal.holding == 2
        for whose in (mal, others[0]):
            claim = Claim(old.id, paid, offer, settlement_of(whose, old, others[1]))
            with pytest.raises(Invalid, match="gave the token back"):
                answer(others[1], mal, claim)


async def test_a_token_from_a_made_up_key_pays_for_no_offer(net, broker):
    async with running(of(net, *WITNESSES, "eve", "fay"), broker) as (*witnesses, eve, fay):
        told, ghost = [], Identity(bytes(32))
        fay.service("shout", paid=told.append)(shout)
        post, token = parts(eve).post, a_token(eve)
        offer = (await ask_for_offer(eve, fay, token)).offer
        for payer, payee in ((post.keyring.identity, ghost.key), (ghost, key(fay))):
            transfer = sign_transfer(post.network, payer, token, payee, digest(offer))
            token = await votes_for(eve, token, transfer, witnesses[:3])
        await ask(eve, fay, Payment(token, None))
        await witnesses[0].request("shout", b"later", peer=fay.id)
        await until(lambda: told)
        assert ([it.argument for it in told], fay.holding) == ([b"later"], 4)
