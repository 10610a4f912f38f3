import pytest
from hypothesis import given
from hypothesis import strategies as st

from kit.charters import keyrings, seated
from scripnet.protocol.errors import Invalid
from scripnet.protocol.tokens import Token, Transfer, Vote, ballot, check_token
from scripnet.protocol.voting import Entry, after_vote, caught_up, merged


def transfer(hop, payee=0):
    return Transfer(0, hop, bytes(32), bytes([payee]) * 32, bytes(32), b"s" * 64)


def token(hop):
    return Token(transfer(hop), ())


steps = st.tuples(st.sampled_from(["ask", "see", "merge"]), st.integers(0, 3), st.integers(0, 2))


@given(st.lists(steps, min_size=10, max_size=40))
def test_a_witness_never_votes_for_two_transfers_of_one_hop(history):
    entry, votes = None, {}
    for action, hop, payee in history:
        wanted = transfer(hop + 1, payee)
        if action == "see":
            entry = caught_up(entry, token(hop))
        elif action == "merge":
            entry = merged(entry, Entry(token(hop), wanted))
        elif voted := after_vote(entry, token(hop), wanted):
            entry = voted
            assert votes.setdefault(hop, wanted) == wanted == entry.voted


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2)), min_size=1))
def test_the_first_transfer_of_the_latest_hop_gets_the_same_vote_again(asks):
    entry, first = None, {}
    for hop, payee in asks:
        due = first.setdefault(hop, payee) == payee and hop == max(first)
        voted = after_vote(entry, token(hop), transfer(hop + 1, payee))
        assert (voted is not None) == due
        if voted:
            assert after_vote(voted, token(hop), transfer(hop + 1, payee)) == voted
            entry = voted


def test_any_two_quorums_share_an_honest_witness_and_the_honest_make_one():
    for size in range(1, 65):
        network = keyrings(size)[0].network
        seats, quorum, faulty = network.committee(size), network.quorum, network.faulty
        assert len(set(seats)) == size and 3 * faulty < size <= 3 * faulty + 3
        assert len(set(seats[:quorum]) & set(seats[-quorum:])) > faulty  # the least overlap
        assert quorum <= size - faulty


@given(st.integers(1, 7), st.data())
def test_a_token_needs_a_quorum_of_distinct_seats(size, data):
    committee, moved = seated(size, 0), transfer(1)
    network = committee[0].network
    votes = [Vote(i, k.identity.signature(ballot(network, moved))) for i, k in enumerate(committee)]
    quorum = tuple(data.draw(st.permutations(votes))[: network.quorum])
    check_token(network, Token(moved, quorum))
    for bad in (
        Token(moved, quorum[1:]),
        Token(moved, quorum[1:] + quorum[1:2]),
        Token(transfer(1, payee=1), quorum),
    ):
        with pytest.raises(Invalid):
            check_token(network, bad)
