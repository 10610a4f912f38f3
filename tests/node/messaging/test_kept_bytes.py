"""What one member can make another keep is bounded in bytes, however large each item is."""

import tracemalloc
from contextlib import contextmanager

import pytest
from msgspec.structs import replace

from kit.networks import a_token, ask_for_offer, homes, key, parts, running
from scripnet.lab.measures.audit import HOPS, Votes
from scripnet.node.messaging import calls
from scripnet.node.storage.home import Home
from scripnet.protocol import escrow, limits
from scripnet.protocol.encoding import encode
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Proof, WrongShares, check_proof
from scripnet.protocol.keys import Identity
from scripnet.protocol.messages import Frame, Hello, Letter, Request, Stored
from scripnet.protocol.tokens import Token, Vote, cast_vote, sign_transfer
from scripnet.protocol.voting import Entry


@contextmanager
def keeping_at_most(size):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[0] <= size
    finally:
        tracemalloc.stop()


def envelope(sender, to, *letters):
    return parts(sender).post.keyring.seal(
        parts(to).post.keyring.own.card, bytes(12), encode(letters)
    )


async def test_a_large_question_among_small_letters_counts_in_full(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0], 3), broker) as (mal, bob):
        request = Request(b"", a_token(mal), "shout", 0, bytes(32), bytes(120_000))
        filler = [Letter(bytes(12), Stored())] * (limits.LETTERS - 1)
        packet, post = envelope(mal, bob, Letter(bytes(12), request), *filler), parts(bob).post
        post._turns._next[key(mal)] = post.loop.time() + 3600
        with keeping_at_most(2 * calls.QUEUED):
            for _ in range(200):
                post.receive(packet)
        assert post._turns._queues[key(mal)].size > calls.QUEUED - limits.PACKET


async def test_large_unread_answers_push_out_only_their_senders(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0, 0], 3), broker) as (ada, bob, mal):
        post = parts(ada).post
        with post.call(Hello(), [key(bob), key(mal)]) as call:
            for _ in range(20):
                post.receive(envelope(bob, ada, Letter(call.ref, Stored())))
            packet = envelope(mal, ada, Letter(call.ref, Frame(0, bytes(120_000))))
            with keeping_at_most(2 * calls.UNREAD_BYTES):
                for _ in range(200):
                    post.receive(packet)
            assert [await call.answer() for _ in range(20)] == [(key(bob), Stored())] * 20


async def test_a_true_proof_is_not_kept_if_it_is_padded_to_fill_a_packet(tmp_path, broker):
    async with running(homes(tmp_path, [1, 0, 0, 0], 3), broker) as nodes:
        ada, mal, *_ = nodes
        offer, ring = (await ask_for_offer(ada, mal, a_token(ada))).offer, parts(mal).post.keyring
        offer = ring.identity.sign(ring.network.id, replace(offer, lock=bytes(32)))
        seat = ring.network.committee(offer.serial).index
        rings = [(seat(key(node)), parts(node).post.keyring) for node in nodes[:2]]
        shares = tuple((at, escrow.unseal_share(its, offer, at)) for at, its in rings)
        padded = Proof(offer, WrongShares(shares * 1790))
        check_proof(ring.network, padded)
        assert len(encode(padded)) <= limits.PACKET
        cheats, topic = parts(ada).cheats, parts(ada).post.topics.frauds + key(mal).hex()
        with pytest.raises(Invalid, match="larger"):
            cheats.receive(encode(padded), topic)
        assert key(mal) not in cheats
        cheats.receive(encode(Proof(offer, WrongShares(shares))), topic)
        assert key(mal) in cheats


def test_an_audit_keeps_few_of_the_hops_that_one_witness_shows(tmp_path):
    members = [Home(path) for path in homes(tmp_path, [1, 0, 0, 0], 1)]
    network, (token,) = members[0].network, members[0].grant.tokens
    who = {home.card.key: home.keyring().identity for home in members}
    liar, honest, *_ = who
    votes, payer = Votes(network, [token]), who[liar]

    def passed(transfer):
        seats = enumerate(network.committee(0)[: network.quorum])
        return Token(
            transfer, tuple(Vote(n, cast_vote(network, who[k], transfer)) for n, k in seats)
        )

    for owner in (Identity(b"made up %d" % n) for n in range(3 * HOPS)):
        transfer, rival = (
            sign_transfer(network, payer, token, k, bytes(32)) for k in (owner.key, liar)
        )
        votes.add(liar, Entry(token, transfer))
        token, payer = passed(transfer), owner
    assert (len(votes._hops), len(votes._votes[0]), len(votes._paid)) == (HOPS, 1, 0)
    votes.add(honest, Entry(token))
    votes.add(liar, Entry(passed(rival)))
    assert votes.doubled == {0}
