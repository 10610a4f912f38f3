import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from kit.charters import keyrings, seated
from scripnet.protocol import escrow
from scripnet.protocol.errors import Invalid
from scripnet.protocol.fraud import Proof, WrongShares, check_proof
from scripnet.protocol.offers import PRIME, Offer, lock_of

secrets = st.integers(0, PRIME - 1).map(lambda number: number.to_bytes(32))
sizes = st.sampled_from([1, 2, 3, 4, 5, 7, 10, 64])


def dealt(size, secret, promised=None):
    """A signed offer, and the share that each witness finds in it."""
    server, salt, blank = keyrings(size)[0], b"s" * 32, bytes(32)
    shares, lock = escrow.deal(server, 5, salt, secret), lock_of(promised or secret)
    offer = Offer(server.own, blank, 5, 1, blank, salt, 0, False, blank, lock, shares)
    offer = server.identity.sign(server.network.id, offer)
    found = [(i, escrow.unseal_share(k, offer, i)) for i, k in enumerate(seated(size, 5))]
    return server.network, offer, found


@settings(max_examples=50)
@given(sizes, secrets, st.data())
def test_any_enough_shares_rebuild_the_secret_and_one_fewer_do_not(size, secret, data):
    network, _, shares = dealt(size, secret)
    some = data.draw(st.permutations(shares))[: escrow.needed(network)]
    assert escrow.combine(dict(some)) == escrow.combine(dict(shares)) == secret
    assert not some[1:] or escrow.combine(dict(some[1:])) != secret


def test_the_faulty_cannot_open_a_result_and_the_honest_can_open_or_dispute_it():
    for size in range(1, 65):
        network = keyrings(size)[0].network
        honest = size - network.faulty
        # With f complaints, one short of a proof, the other honest witnesses must be enough.
        assert network.faulty < escrow.needed(network) <= honest - network.faulty


@settings(max_examples=30)
@given(secrets, st.integers(0, 47))
def test_a_share_opens_only_for_its_witness_and_only_unchanged(secret, at):
    _, offer, _ = dealt(4, secret)
    first, second, *_ = seated(4, 5)
    assert escrow.unseal_share(second, offer, 0) is None
    box = bytearray(offer.shares[0].box)
    box[at] ^= 1
    for shares in ((replace(offer.shares[0], box=bytes(box)),), ()):
        assert escrow.unseal_share(first, replace(offer, shares=shares), 0) is None


@settings(max_examples=50)
@given(secrets, st.lists(st.tuples(st.integers(0, 4), st.integers(0, 3)), max_size=4))
def test_no_arrangement_of_an_honest_servers_shares_convicts_it(secret, picks):
    network, offer, shares = dealt(4, secret)
    for evidence in (tuple((seat, shares[i][1]) for seat, i in picks), tuple(shares[: len(picks)])):
        with pytest.raises(Invalid):
            check_proof(network, Proof(offer, WrongShares(evidence)))


@settings(max_examples=20)
@given(sizes, secrets)
def test_shares_of_another_secret_convict_the_server(size, secret):
    network, offer, shares = dealt(size, secret, promised=b"\xff" * 32)
    check_proof(network, Proof(offer, WrongShares(tuple(shares[: escrow.needed(network)]))))
