import asyncio
import shutil
import subprocess
import sys
from collections import Counter

import pytest
from msgspec.structs import replace

from kit.brokers import free_port
from kit.losses import losing
from kit.networks import NAMES, a_token, ask, ask_for_offer, homes, key, parts, running, until
from scripnet.node import (
    BadInput,
    BrokerError,
    HomeInUse,
    Node,
    NoTokens,
    Refused,
    ServiceFailed,
    UnknownService,
    Unreachable,
)
from scripnet.node.storage.home import Home
from scripnet.protocol import tokens
from scripnet.protocol.encoding import encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.messages import Ask, Offered, Payment, Refusal, Standing, Stored, Voted
from scripnet.protocol.tokens import Token, check_token, sign_transfer


async def test_one_service_moves_one_token(tmp_path, broker):
    async with running(homes(tmp_path, [2, 1, 1, 1], 3), broker) as (ada, bob, *_):
        assert await ada.request("shout", b"hello", peer=bob.id) == b"HELLO"
        assert await ada.request("shout", b"", peer="bob") == b""
        assert (ada.holding, bob.holding) == (0, 3)
    assert (ada.holding, bob.holding) == (0, 3)


async def test_server_serves_at_the_threshold_and_refuses_above(tmp_path, broker):
    async with running(homes(tmp_path, [3, 2, 0, 0], 2), broker) as (ada, bob, *_):
        assert bob.holding == bob.threshold == 2
        await ada.request("shout", b"a", peer=bob.id)
        with pytest.raises(Refused) as refusal:
            await ada.request("shout", b"b", peer=bob.id)
        assert refusal.value.reason == "declined"
        assert (ada.holding, bob.holding) == (2, 3)


async def test_open_offers_count_towards_the_threshold(tmp_path, broker):
    async with running(homes(tmp_path, [1, 3, 3, 3], 2), broker) as (ada, *clients):
        gate = asyncio.Event()

        @ada.service("slow")
        async def slow(request):
            await gate.wait()
            return request

        jobs = [asyncio.create_task(c.request("slow", peer=ada.id)) for c in clients * 3]
        await until(lambda: sum(job.done() for job in jobs) == 7)
        gate.set()
        results = await asyncio.gather(*jobs, return_exceptions=True)
        assert results.count(b"") == 2
        assert sum(isinstance(result, Refused) for result in results) == 7
        assert ada.holding == 3


async def test_with_no_peer_named_any_willing_provider_serves(tmp_path, broker):
    async with running(homes(tmp_path, [2, 2, 2, 1], 1), broker) as (ada, _, _, dee):
        assert await ada.request("shout", b"x") == b"X"
        assert dee.holding == 2
        with pytest.raises(Refused):
            await ada.request("shout", b"x")


async def test_nothing_is_sent_without_a_token(tmp_path, broker):
    async with running(homes(tmp_path, [0, 1], 1), broker) as (ada, bob):
        sent = []
        parts(ada).post.send = lambda to, ref, body: sent.append(type(body).__name__)
        with pytest.raises(NoTokens, match="holds no token"):
            await ada.request("shout", peer=bob.id)
        assert "Request" not in sent


async def test_forged_borrowed_and_foreign_tokens_are_refused(tmp_path, broker):
    foreign = Home(homes(tmp_path / "other", [1, 1], 3)[0]).grant.tokens[0]
    async with running(homes(tmp_path / "net", [1, 1, 1, 1], 3), broker) as (ada, bob, cy, _):
        own = a_token(ada)
        me, network = parts(ada).post.keyring.identity, parts(ada).post.network
        bad = [
            replace(own, transfer=replace(own.transfer, serial=99)),
            replace(own, transfer=sign_transfer(network, me, own, key(ada), bytes(32))),
            a_token(cy),
            foreign,
            replace(foreign, transfer=replace(foreign.transfer, owner=key(ada))),
        ]
        for token in bad:
            assert await ask_for_offer(ada, bob, token) == Refusal("token")
        assert isinstance(await ask_for_offer(ada, bob, own), Offered)


@pytest.mark.parametrize("forgery", ["serial", "no votes", "votes"])
async def test_a_client_that_has_paid_gets_no_offer_for_a_forged_token(tmp_path, broker, forgery):
    """An offer deals its secret to the serial's committee, which a forger could choose."""
    async with running(homes(tmp_path, [2, 0, 0, 0], 3), broker) as (ada, bob, *_):
        await ada.request("shout", peer=bob.id)
        own, paid = a_token(ada), a_token(bob)
        later = replace(paid.transfer, serial=99, owner=key(ada))
        forged = {
            "serial": replace(own, transfer=replace(own.transfer, serial=99)),
            "no votes": Token(later, ()),
            "votes": Token(later, paid.votes),
        }[forgery]
        assert await ask_for_offer(ada, bob, forged) == Refusal("token")
        assert isinstance(await ask_for_offer(ada, bob, own), Offered)


async def test_a_voter_for_the_last_hop_still_verifies_its_fellows_votes(tmp_path, broker):
    """What it stores is the proof from which a payee is restored, and a payer gets its receipt."""
    async with running(homes(tmp_path, [1, 0, 0, 0, 0], 3, witnesses=NAMES[:4]), broker) as nodes:
        ada, *_, eve = nodes
        await ada.request("shout", peer=eve.id)
        token = a_token(eve)
        seats = parts(eve).post.network.committee(token.serial)
        for vote in token.votes:
            (voter,) = (node for node in nodes if key(node) == seats[vote.seat])
            for other in set(token.votes) - {vote}:
                votes = [
                    replace(v, signature=vote.signature) if v == other else v for v in token.votes
                ]
                with pytest.raises(Invalid, match="forged"):
                    parts(voter).witness.entry_for(replace(token, votes=tuple(votes)))


async def test_no_member_verifies_a_vote_that_it_knows(tmp_path, broker, monkeypatch):
    monkeypatch.setattr("scripnet.node.client.payments.HEDGE", 60)
    async with running(homes(tmp_path, [1, 0, 0, 0], 3), broker) as (ada, bob, *_):
        await until(lambda: len(parts(ada).post.online) == len(parts(bob).post.online) == 4)
        await ada.request("shout", peer=bob.id)
        await bob.request("shout", peer=ada.id)
        verified, verify = Counter(), tokens.verifies

        def counted(*signed):
            verified[signed] += 1
            return verify(*signed)

        monkeypatch.setattr(tokens, "verifies", counted)
        await ada.request("shout", peer=bob.id)
        # Both parties vote. Each verifies two new votes, and the third voter two old ones.
        assert sorted(verified.values()) == [1, 1, 1, 1, 2]


async def test_a_first_request_to_a_voter_needs_no_trip_for_a_ticket(tmp_path, broker):
    async with running(homes(tmp_path, [2, 0, 0], 3), broker) as (ada, bob, cy):
        await until(lambda: len(parts(ada).post.online) == 3)
        parts(cy).server._issued.clear()  # ada may have greeted it as they started
        token, post = a_token(ada), parts(ada).post
        transfer = sign_transfer(post.network, post.keyring.identity, token, key(bob), bytes(32))
        await ask(ada, cy, Ask(token, transfer))
        assert parts(cy).server._tickets(key(ada)).honours(post.tickets[key(cy)])


async def test_replayed_token_buys_nothing_and_revives_nothing(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0, 0, 0], 3), broker) as (ada, bob, cy, dee):
        first = a_token(ada)
        await ada.request("shout", peer=bob.id)
        second = a_token(bob)
        await bob.request("shout", peer=cy.id)

        assert await ask_for_offer(ada, bob, first) == Refusal("token")
        assert await ask(ada, bob, Payment(second, None)) == Stored()
        assert bob.holding == 0
        post = parts(ada).post
        again = sign_transfer(post.network, post.keyring.identity, first, key(dee), bytes(32))
        voters = [
            node for node in (ada, bob, cy, dee) if parts(node).wallet.votes.get(first.serial)
        ]
        assert len(voters) >= post.network.quorum
        for witness in voters:
            assert isinstance(await ask(ada, witness, Ask(first, again)), Standing)


async def test_copied_home_cannot_spend_a_token_twice(tmp_path, broker):
    ada, *others = homes(tmp_path / "net", [1, 0, 0, 0], 3)
    copy = shutil.copytree(ada, tmp_path / "copy")
    async with running(others, broker) as (bob, cy, dee):
        async with running([ada], broker) as (node,):
            await node.request("shout", peer=bob.id)
        async with running([copy], broker) as (node,):
            with pytest.raises(NoTokens):
                await node.request("shout", peer=cy.id)
        assert [bob.holding, cy.holding, dee.holding] == [1, 0, 0]
        assert await bob.request("shout", b"spendable", peer=cy.id) == b"SPENDABLE"


async def test_trade_goes_on_with_one_witness_of_four_down(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0, 0, 0], 3)[:3], broker) as (ada, bob, cy):
        for client, server in [(ada, bob), (bob, cy), (cy, ada)]:
            assert await client.request("shout", b"a", peer=server.id) == b"A"


async def test_with_two_witnesses_down_the_client_names_them_and_pays_nothing(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0, 0, 0], 3)[:2], broker) as (ada, bob):
        with pytest.raises(Unreachable, match="cy, dee"):
            await ada.request("shout", peer=bob.id, timeout=0.3)
        assert ada.holding == 1


@pytest.mark.slow
async def test_token_is_no_bigger_after_a_thousand_hops(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0, 0, 0], 0), broker) as (ada, bob, *_):
        await ada.request("shout", peer=bob.id)
        size = len(encode(a_token(bob)))
        for _ in range(999):
            ada, bob = bob, ada
            await ada.request("shout", peer=bob.id)
        assert a_token(bob).hop == 1000
        assert len(encode(a_token(bob))) == size + 2  # 1000 takes three bytes to write, 1 takes one


async def test_failures_before_an_offer_cost_nothing(tmp_path, broker):
    paths = homes(tmp_path, [1, 0, 0, 0], 0)
    async with running(paths[:3], broker) as (ada, bob, _):

        @bob.service("broken")
        async def broken(request):
            if request:
                return "not bytes"
            raise RuntimeError("private detail")

        for argument in (b"", b"x"):
            with pytest.raises(ServiceFailed, match=r"^'broken' failed at bob; nothing was paid$"):
                await ada.request("broken", argument, peer=bob.id)
        with pytest.raises(UnknownService):
            await ada.request("missing", peer=bob.id)
        await ada.request("shout", peer=bob.id)  # no failed request still counts as an open offer
        with pytest.raises(UnknownService):
            await bob.request("missing", timeout=0.3)
        for absent in (Node(paths[3]).id, "nobody"):
            with pytest.raises(Unreachable):
                await bob.request("shout", peer=absent, timeout=0.3)
        with pytest.raises(BadInput, match="itself"):
            await bob.request("shout", peer=bob.id)
        with pytest.raises(BadInput, match="must be bytes"):
            await bob.request("shout", "text")
        assert bob.holding == 1


@pytest.mark.slow
async def test_home_is_open_in_one_process_at_a_time(tmp_path, broker):
    home = homes(tmp_path, [1, 1], 1)[0]
    async with running([home], broker):
        with pytest.raises(HomeInUse):
            await Node(home, broker=broker).__aenter__()
        command = [sys.executable, "-m", "scripnet.cli", "run", home, "--broker", broker]
        second = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True)
        assert second.returncode == 1
        assert "open in another node" in second.stderr


async def test_absent_broker_is_named_and_frees_the_home(tmp_path, broker):
    home = homes(tmp_path, [1, 1], 1)[0]
    url = f"mqtt://127.0.0.1:{free_port()}"
    with pytest.raises(BrokerError, match=url):
        await Node(home, broker=url).__aenter__()
    async with running([home], broker) as (ada,):
        assert ada.holding == 1


def test_importing_a_node_loads_no_numerics():
    code = "import sys, scripnet.node; print({'numpy', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


async def test_a_silent_witness_is_passed_over_and_then_not_asked(tmp_path, broker, monkeypatch):
    paths = homes(tmp_path, [0, 0, 0, 0, 1, 0], 3, witnesses=NAMES[:4])
    async with running(paths, broker) as (*witnesses, eve, fay):
        committee = parts(eve).post.network.committee(0)
        (first,) = (node for node in witnesses if key(node) == committee[0])
        await until(lambda: all(parts(node).post.online >= set(committee) for node in (eve, fay)))
        with losing(first, Voted) as lost:
            await eve.request("shout", peer=fay.id)
        assert lost and [vote.seat for vote in a_token(fay).votes] == [1, 2, 3]

        monkeypatch.setattr("scripnet.node.client.payments.HEDGE", 3600)
        await fay.request("shout", peer=eve.id)
        assert parts(first).wallet.votes.get(0).voted.hop == 1


async def test_a_remembered_vote_vouches_for_no_other_transfer(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0, 0, 0], 3), broker) as (ada, bob, cy, _):
        await ada.request("shout", peer=bob.id)
        token, network = a_token(bob), parts(bob).post.network
        with pytest.raises(Invalid, match="forged"):
            check_token(network, replace(token, transfer=replace(token.transfer, owner=key(cy))))
