"""What one lying witness or asker can cost the others in rows and work."""

from contextlib import ExitStack

from kit.networks import a_token, ask, homes, key, parts, running, until
from scripnet.node.client import client
from scripnet.node.messaging.calls import ROOM
from scripnet.node.storage.home import Home
from scripnet.node.storage.wallet import Purchase
from scripnet.node.witness import recovery, witness
from scripnet.protocol.encoding import encode
from scripnet.protocol.keys import Identity
from scripnet.protocol.messages import Ask, Check, Findings, Hello, Inquire, Standing, Survey, Voted
from scripnet.protocol.tokens import Token, Vote, cast_vote, sign_transfer
from scripnet.protocol.voting import Entry


def transfers(payer, token, to, number):
    post = parts(payer).post
    me = post.keyring.identity
    return [sign_transfer(post.network, me, token, to, n.to_bytes(32)) for n in range(number)]


def passed(nodes, transfer):
    network = parts(nodes[0]).post.network
    seats = network.committee(transfer.serial)
    identities = [parts(node).post.keyring.identity for node in nodes]
    votes = (Vote(seats.index(who.key), cast_vote(network, who, transfer)) for who in identities)
    return Token(transfer, tuple(votes))


def ignore_asks(*nodes):
    for node in nodes:
        parts(node).post.handle(Ask, lambda *_: None)


async def test_found_transfers_are_one_a_token_and_stop_no_purchase(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(client, "UNCOLLECTED", 1)
    async with running(homes(tmp_path, [1, 1, 0, 0], 3), broker) as nodes:
        ada, bob, cy, dee = nodes
        token, payments = a_token(ada), parts(bob).payments
        for node in nodes:
            honest = parts(node).witness._on_ask
            parts(node).post.handle(
                Ask, lambda s, r, q, on=honest: on(s, r, q) if q.token.serial else None
            )
        for transfer in transfers(ada, token, key(bob), 5):
            payments.learn(token, transfer)
        assert len(parts(bob).wallet.purchases) == 1
        later = passed([ada, cy, dee], transfers(ada, token, key(ada), 1)[0])
        payments.learn(later, transfers(ada, later, key(bob), 1)[0])
        assert [p.transfer.hop for _, p in parts(bob).wallet.purchases.items()] == [2]
        assert len(payments._running) == 1
        assert await bob.request("shout", b"on", peer=cy.id) == b"ON"


async def test_wallet_full_of_found_transfers_is_cleaned_at_the_start(tmp_path, broker):
    first, home, *_ = homes(tmp_path, [1, 0, 0, 0], 3)
    async with running([first], broker) as (ada,):
        token = a_token(ada)
        planted = transfers(ada, token, Home(home).card.key, 20)
    with Home(home).open() as wallet:
        for purchase in (Purchase(token, transfer) for transfer in planted):
            wallet.purchases.put(purchase.id, purchase)
    async with running([home], broker) as (bob,):
        assert len(parts(bob).wallet.purchases) == 1


async def test_standing_for_another_token_is_no_news(tmp_path, broker):
    *others, home = homes(tmp_path, [1, 0, 0, 1], 3)
    async with running(others[:2], broker) as (ada, bob):
        token = a_token(ada)
        lie = Standing(token, transfers(ada, token, Home(home).card.key, 1)[0])
        parts(ada).post.handle(Check, lambda *_: lie)
        ignore_asks(ada, bob)
        async with running([home], broker) as (dee,):
            await until(parts(dee).keeper.check_all)
            assert len(parts(dee).wallet.purchases) == 0


async def test_survey_ends_at_a_repeated_serial(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0, 0, 0], 3), broker) as (ada, bob, *_):
        page = (Entry(a_token(ada)),)
        parts(ada).post.handle(Survey, lambda _, __, survey: Findings(page, survey.start + 1))
        parts(bob).recovery.start()
        await until(lambda: not parts(bob).recovery.unheard)


async def test_survey_of_endless_empty_pages_is_slowed(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(recovery, "EMPTY_PAGES", 3)
    monkeypatch.setattr(recovery, "PAGE_PAUSE", 3600)
    async with running(homes(tmp_path, [1, 0, 0, 0], 3), broker) as (ada, bob, *_):
        asked = set()

        def endless(sender, ref, survey):
            asked.add(survey.start)
            return Findings((), survey.start + 1)

        parts(ada).post.handle(Survey, endless)
        parts(bob).recovery.start()
        await until(lambda: len(asked) >= 4)
        for _ in range(10):
            await ask(bob, ada, Hello())
        assert len(asked) == 4


async def test_each_member_has_its_own_share_of_survey_pages(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(witness, "PAGES", 3)
    monkeypatch.setattr(witness, "PAGES_PERIOD", 3600)
    async with running(homes(tmp_path, [1, 0, 0, 0], 3), broker) as (ada, bob, cy, _):
        with ExitStack() as stack:
            post = parts(ada).post
            calls = [stack.enter_context(post.call(Survey(0), [key(bob)])) for _ in range(10)]
            await ask(ada, bob, Hello())
            assert sum(bool(call._answers) for call in calls) == 3
        assert isinstance(await ask(cy, bob, Survey(0)), Findings)


async def test_survey_keeps_the_receipt_of_a_vote_that_was_shown(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0, 0, 0], 3), broker) as (ada, bob, cy, dee):
        await until(parts(ada).keeper.check_all)
        token = a_token(ada)
        (transfer,) = transfers(ada, token, key(bob), 1)
        await ask(bob, dee, Ask(token, transfer))
        paid = passed([bob, cy, dee], transfer)
        await ask(bob, cy, Ask(paid, transfers(bob, paid, key(cy), 1)[0]))
        parts(dee).recovery.start()
        await until(lambda: not parts(dee).recovery.unheard)
        assert await ask(ada, dee, Ask(token, transfer)) == Standing(paid)


async def test_made_up_keys_leave_a_bounded_number_of_receipts(tmp_path, broker, monkeypatch):
    monkeypatch.setattr(witness, "PROXY_VOTES", 3)
    *others, home = homes(tmp_path, [1, 0, 0, 0], 3)
    async with running(others, broker) as nodes:
        ada, bob, _ = nodes
        await until(parts(ada).keeper.check_all)
        token, post = a_token(ada), parts(ada).post
        payer, questions = post.keyring.identity, []
        for owner in (Identity(b"made up %d" % n) for n in range(10)):
            transfer = sign_transfer(post.network, payer, token, owner.key, bytes(32))
            questions.append(Ask(token, transfer))
            token, payer = passed(nodes, transfer), owner
        async with running([home], broker) as (dee,):
            for question in questions[:4]:
                assert isinstance(await ask(ada, dee, question), Voted)
        async with running([home], broker) as (dee,):
            for question in questions[4:]:
                post.send(key(dee), bytes(12), question)
            assert isinstance(await ask(ada, dee, questions[3]), Voted)  # no first vote
            assert len(parts(dee).wallet.receipts) == 2
            assert isinstance(await ask(bob, dee, questions[4]), Voted)


async def test_an_account_fits_a_packet_however_large_the_receipts(tmp_path, broker):
    async with running(homes(tmp_path, [2, 0], 3), broker) as (ada, _):
        wallet, designer = parts(ada).wallet, parts(ada).post.network.charter.designer
        votes = tuple(Vote(seat, bytes(64)) for seat in range(43))  # a quorum of 64
        for serial, token in wallet.tokens.items():
            for payer in range(100):
                receipt = Token(token.transfer, votes)
                wallet.receipts.put(serial.to_bytes(8) + payer.to_bytes(32), receipt)
        for serial, more in ((0, 1), (1, None)):
            account = parts(ada).accounts._on_inquire(designer, bytes(12), Inquire(None, serial))
            assert (account.entries[0], account.more) == (Entry(wallet.tokens[serial]), more)
            assert len(encode(account)) < ROOM
